/*
 * sample.c
 *	  Dividing the keys among the participants of a build, by a sample of the
 *	  table.
 *
 * All participants call sample_begin, sample_table and sample_divide, and the
 * leader does the work.  A bad sample only makes the shares uneven.
 */
#include "postgres.h"

#include "catalog/index.h"
#include "common/pg_prng.h"
#include "utils/memutils.h"

#include "core/build/parallel.h"

#define SAMPLE_BLOCKS 128
#define SAMPLE_KEYS 2048
#define SAMPLE_BYTES (1024 * 1024)

struct Sample
{
	ParallelBuild *parallel;
	MemoryContext context;
	pg_prng_state random;
	int64 nseen;
	Size bytes;
	int nkeys;
	Bytes keys[SAMPLE_KEYS];

	SampleOrder order;
	const void *argument;
};

/* Begin an empty sample, which sample_divide frees. */
Sample *
sample_begin(ParallelBuild *parallel)
{
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "index build sample", ALLOCSET_DEFAULT_SIZES);
	Sample *sample = MemoryContextAllocZero(context, sizeof(Sample));

	sample->parallel = parallel;
	sample->context = context;
	pg_prng_seed(&sample->random, 0);
	return sample;
}

/*
 * Pass the callback the rows of one block from each stretch of the table, for
 * it to call sample_add.  Does nothing in a worker, or if there is none.
 */
void
sample_table(Sample *sample, IndexBuildCallback callback, void *argument)
{
	ParallelBuild *parallel = sample->parallel;
	uint64 count = Min(parallel->nblocks, SAMPLE_BLOCKS);

	if (parallel->nparticipants == 1 || parallel->participant != BUILD_LEADER)
		return;
	for (uint64 i = 0; i < count; i++)
	{
		BlockNumber block =
			pg_prng_uint64_range(&sample->random, i * parallel->nblocks / count,
								 (i + 1) * parallel->nblocks / count - 1);

		table_index_build_range_scan(parallel->heap, parallel->index,
									 parallel->info, false, false, false, block,
									 1, callback, argument, NULL);
		MemoryContextReset(parallel->scratch);
	}
}

static Bytes
copy_key(Bytes key, MemoryContext context)
{
	return (Bytes){
		memcpy(MemoryContextAlloc(context, key.length), key.data, key.length),
		key.length};
}

/*
 * Offer a key, which is copied if it is kept.  Each has the same chance of
 * that.  Long keys make a smaller sample.
 */
void
sample_add(Sample *sample, Bytes key)
{
	uint64 at = sample->nseen++;

	if (at == (uint64) sample->nkeys && at < SAMPLE_KEYS &&
		sample->bytes < SAMPLE_BYTES)
	{
		sample->nkeys++;
		sample->bytes += key.length;
	}
	else
	{
		at = pg_prng_uint64_range(&sample->random, 0, at);
		if (at >= (uint64) sample->nkeys)
			return;
		pfree(unconstify(char *, sample->keys[at].data));
	}
	sample->keys[at] = copy_key(key, sample->context);
}

static int
compare_keys(const void *a, const void *b, void *argument)
{
	const Sample *sample = argument;

	return sample->order(*(const Bytes *) a, *(const Bytes *) b,
						 sample->argument);
}

/*
 * End the sample, and give each participant the same rising, aligned bounds.
 * Participant i's keys are above bound i - 1 and up to bound i.  Returns the
 * number of bounds: one less than of participants, or 0 if the sample is empty.
 * This takes a round of the exchange.
 */
int
sample_divide(Sample *sample, SampleOrder order, const void *argument,
			  Bytes **bounds)
{
	ParallelBuild *parallel = sample->parallel;
	int nbounds = 0;
	Bytes bound;

	*bounds = palloc(parallel->nparticipants * sizeof(Bytes));
	sample->order = order;
	sample->argument = argument;
	qsort_interruptible(sample->keys, sample->nkeys, sizeof(Bytes),
						compare_keys, sample);
	for (int i = 1; i < parallel->nparticipants && sample->nkeys > 0; i++)
	{
		bound = sample->keys[i * sample->nkeys / parallel->nparticipants];
		(*bounds)[nbounds++] = copy_key(bound, CurrentMemoryContext);
		for (int to = BUILD_LEADER + 1; to < parallel->nparticipants; to++)
			exchange_send(parallel, to, bound);
	}
	MemoryContextDelete(sample->context);

	exchange_deliver(parallel);
	while (exchange_receive(parallel, &bound))
		(*bounds)[nbounds++] = copy_key(bound, CurrentMemoryContext);
	Assert(nbounds == 0 || nbounds == parallel->nparticipants - 1);
	return nbounds;
}
