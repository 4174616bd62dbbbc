/*
 * run.c
 *	  Building a run from rows in key order.
 *
 * Rows with regular periods are divided into strips: ranges of keys that fit in
 * memory.  Each strip becomes an MVBT, and one root directory serves them all.
 * The other rows go straight into the side list.
 *
 * All functions here may write pages, and are called with none locked.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "mvbt/run/run.h"
#include "mvbt/run/sweep.h"

/* Even with the least memory, a strip is worth its root. */
#define MIN_STRIP_BYTES ((Size) 256 * 1024)
#define MAX_STRIP_ROWS (PG_INT32_MAX / 2)

/*
 * A small strip is swept within the processor's cache, but costs a search of
 * all keys a path and a partly used leaf.  So a strip ends early, at a
 * power of two, only if it has several leaves of rows at a time.
 */
#define SMALL_STRIP_ROWS (1 << 18)
#define WIDE_STRIP_ROWS 2000

struct RunBuilder
{
	const Mvbt *mvbt;
	Run run;
	Pruning pruning;
	RunLoader *roots;
	RunLoader *side;

	MemoryContext context;
	MemoryContext strip_context; /* the strip's values, and its sweep */
	Strip strip;
	int room; /* for rows of the strip */
	Size strip_bytes;
	Size budget;
};

/*
 * Begin a run under an owner id from store_begin_building.  A strip takes about
 * so many kilobytes, and is pruned before it is written.
 */
RunBuilder *
run_begin(const Mvbt *mvbt, uint32 owner, Pruning pruning, int kilobytes)
{
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "mvbt run", ALLOCSET_DEFAULT_SIZES);
	MemoryContext old = MemoryContextSwitchTo(context);
	RunBuilder *builder = palloc0(sizeof(RunBuilder));

	builder->mvbt = mvbt;
	builder->run = (Run){.first = PG_INT64_MAX,
						 .last = PG_INT64_MIN,
						 .last_closed = PG_INT64_MIN,
						 .key_min = PG_INT64_MAX,
						 .key_max = PG_INT64_MIN,
						 .last_start = PG_INT64_MIN,
						 .owner = owner,
						 .chain = InvalidBlockNumber};
	builder->pruning = pruning;
	builder->roots = run_loader_begin(mvbt, &builder->run, PAGE_MVBT_ROOTS);
	builder->side = run_loader_begin(mvbt, &builder->run, PAGE_MVBT_SIDE);
	builder->context = context;
	builder->strip_context = AllocSetContextCreate(
		context, "mvbt strip", 0, ALLOCSET_DEFAULT_INITSIZE, 256 * 1024);
	builder->room = 1024;
	builder->strip.rows = palloc(builder->room * row_size(mvbt->layout->leaf));
	builder->budget = Max((Size) kilobytes * 1024, MIN_STRIP_BYTES);
	MemoryContextSwitchTo(old);
	return builder;
}

/* Write the rows that have been gathered, if any, and begin another strip. */
void
run_end_strip(RunBuilder *builder)
{
	MemoryContext old = MemoryContextSwitchTo(builder->strip_context);

	builder->strip.nrows = prune_rows(builder->mvbt, builder->strip.rows,
									  builder->strip.nrows, builder->pruning);
	if (builder->strip.nrows > 0)
		sweep_strip(builder->mvbt, &builder->run, &builder->strip,
					builder->roots);
	builder->run.nrows += builder->strip.nrows;
	builder->strip.nrows = 0;
	builder->strip_bytes = 0;
	MemoryContextSwitchTo(old);
	MemoryContextReset(builder->strip_context);
}

/* Counts the rows that hold when the middle one starts. */
static bool
may_end_early(const Layout *layout, const Strip *strip)
{
	int nalive = 0;
	int64 now;

	if (strip->nrows < SMALL_STRIP_ROWS ||
		(strip->nrows & (strip->nrows - 1)) != 0)
		return false;
	now =
		row_period(layout, row_at(layout->leaf, strip->rows, strip->nrows / 2))
			.start;
	for (int i = 0; i < strip->nrows; i++)
	{
		Period period =
			row_period(layout, row_at(layout->leaf, strip->rows, i));

		nalive += (period.start <= now) & (now < period.end);
	}
	return nalive >= WIDE_STRIP_ROWS;
}

static void
add_to_strip(RunBuilder *builder, const Row *row)
{
	const RowType *type = builder->mvbt->layout->leaf;
	Size bytes_per_row = row_size(type) + SWEEP_BYTES_PER_ROW;
	Strip *strip = &builder->strip;

	if (strip->nrows == builder->room)
	{
		builder->room = Min(Min(2 * (Size) builder->room, MAX_STRIP_ROWS),
							builder->budget / bytes_per_row + 1);
		strip->rows =
			repalloc_huge(strip->rows, builder->room * row_size(type));
	}
	builder->strip_bytes +=
		bytes_per_row + append_row_copy(type, strip->rows, strip->nrows, row,
										builder->strip_context);
	if (++strip->nrows == MAX_STRIP_ROWS ||
		may_end_early(builder->mvbt->layout, strip) ||
		builder->strip_bytes >= builder->budget)
		run_end_strip(builder);
}

/*
 * Add a copy of the next leaf row in key order.  It is a RowVisitor, whose
 * argument is the RunBuilder, so that blink_freeze can feed it.
 */
void
run_add(const Row *row, void *argument)
{
	RunBuilder *builder = argument;
	const Layout *layout = builder->mvbt->layout;
	Period period = row_period(layout, row);
	Run *run = &builder->run;

	if (layout->nkeys > 0 && row_is_null(row, 0))
		run->has_null_keys = true;
	else if (layout->nkeys > 0 && layout->leaf->columns[0].ordinal)
	{
		run->key_min = Min(run->key_min, row_int(row, 0));
		run->key_max = Max(run->key_max, row_int(row, 0));
	}

	if (period_is_regular(&period))
		add_to_strip(builder, row);
	else
	{
		run_loader_add(builder->side, row);
		run->nside_rows++;
		run->nrows++;
	}
}

/*
 * Write the rest, and free the builder.  The run is not part of the index until
 * the caller lists it in the metapage.
 */
Run
run_finish(RunBuilder *builder)
{
	Run run;

	run_end_strip(builder);
	builder->run.top = run_loader_finish(builder->roots);
	builder->run.side = run_loader_finish(builder->side);
	run = builder->run;
	MemoryContextDelete(builder->context);
	return run;
}

/*
 * Make this a worker's part of a run: the entries of its roots go to the
 * visitor, not into a root directory.  Call it before adding any row.
 */
void
run_divert_roots(RunBuilder *builder, RowVisitor visit, void *argument)
{
	run_loader_divert(builder->roots, visit, argument);
}

/* Enter a root of a worker's part, after all those of lesser keys. */
void
run_adopt_root(RunBuilder *builder, const Row *entry)
{
	run_loader_add(builder->roots, entry);
}

/* Put a part's chain of pages before the run's. */
static void
link_chains(const Mvbt *mvbt, Run *run, const Run *part)
{
	Buffer buffer =
		page_lock(mvbt->index, part->chain_end, BUFFER_LOCK_EXCLUSIVE);
	Change change;

	change_begin(&change, mvbt->index);
	change_bytes(&change, buffer, PAGE_BODY_END + offsetof(PageTag, chain),
				 &run->chain, sizeof(BlockNumber));
	change_commit(&change);
	UnlockReleaseBuffer(buffer);
	run->chain = part->chain;
	if (run->npages == 0)
		run->chain_end = part->chain_end;
	run->npages += part->npages;
}

/* Take over the pages and counts of a worker's finished part. */
void
run_adopt_part(RunBuilder *builder, const Run *part)
{
	Run *run = &builder->run;

	Assert(part->owner == run->owner && part->nside_rows == 0);
	if (part->npages == 0)
		return;
	link_chains(builder->mvbt, run, part);
	run_add_statistics(run, (Span){part->first, part->last_start},
					   part->middle_start, part->width, part->nalive);
	run->first = Min(run->first, part->first);
	run_extend(run, part->last);
	run_extend(run, part->last_closed);
	run->key_min = Min(run->key_min, part->key_min);
	run->key_max = Max(run->key_max, part->key_max);
	run->has_null_keys |= part->has_null_keys;
	run->height = Max(run->height, part->height);
	run->nrows += part->nrows;
	run->ncopies += part->ncopies;
	run->nleaves += part->nleaves;
	run->version_splits += part->version_splits;
	run->key_splits += part->key_splits;
	run->merges += part->merges;
}
