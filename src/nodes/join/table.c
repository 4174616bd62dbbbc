/*
 * table.c
 *	  The inner rows in memory, and the search for those that meet a period.
 *
 * A hash table leads from a key's code to its group of rows, which are sorted
 * by start.  A search finds the last that starts early enough, and goes back
 * from there for those that end late enough.
 *
 * A group's starts are divided into buckets of equal width, a few rows to each
 * if they are spread evenly.  The search is a binary one within its bucket.
 *
 * To pass over the others, each row links to the nearest one before it that
 * ends later.  So where a key's periods don't overlap there is no link, and the
 * search ends at once; one long period is one step away from all that it spans.
 * Periods that lie within each other make a chain of links, and there a second
 * link, as in a Fenwick tree, keeps the steps to the square of a logarithm.
 *
 * A large table is mostly outside the processor's caches.  So rows are grouped
 * and searched for in batches, a stage at a time, and each stage asks for the
 * memory that the next will need.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "utils/memutils.h"

#include "core/cache.h"
#include "nodes/join/running.h"

#define ROWS_PER_BUCKET 2

/* A usual bucket takes so many steps to search, and lines of the cache. */
#define BUCKET_STEPS 3
#define BUCKET_LINES 4

/* The far links lie elsewhere, so a search first takes so many near ones. */
#define NEAR_STEPS 2

/* The rows of a bucket are asked for so many searches ahead. */
#define BUCKET_LEAD 8

typedef struct CodeEntry
{
	int64 code;
	uint32 group;
	char status;
} CodeEntry;

static inline uint32
hash_code(uint64 code)
{
	return (code ^ code >> 32) * UINT64CONST(0xD6E8FEB86659FD93) >> 32;
}

#define SH_PREFIX codes
#define SH_ELEMENT_TYPE CodeEntry
#define SH_KEY_TYPE int64
#define SH_KEY code
#define SH_HASH_KEY(table, key) hash_code(key)
#define SH_EQUAL(table, a, b) ((a) == (b))
#define SH_SCOPE static inline
#define SH_DECLARE
#define SH_DEFINE
#include "lib/simplehash.h"

StaticAssertDecl(GROUP_SIZE >= 4 * sizeof(CodeEntry) + 2 * sizeof(KeyGroup) +
								   2 * sizeof(uint32),
				 "a group is counted in full");
StaticAssertDecl(sizeof(StoredRow) >= sizeof(RadixItem),
				 "the rows' room serves the sort first");

static inline void
fetch_code(const JoinTable *table, int64 code)
{
	cache_fetch(&table->codes->data[hash_code(code) & table->codes->sizemask]);
}

static uint32
add_group(JoinTable *table, int64 code)
{
	if (table->ngroups == pg_prevpower2_32(table->ngroups))
		table->groups =
			repalloc_huge(table->groups, table->ngroups * sizeof(KeyGroup) * 2);
	table->groups[table->ngroups] = (KeyGroup){code};
	return table->ngroups++;
}

/* Empties the table, and gives its memory back. */
void
join_table_clear(JoinTable *table)
{
	row_store_forget(&table->rows);
	row_store_free_rows(&table->rows);
	MemoryContextReset(table->context);
	table->codes = codes_create(table->context, 16, NULL);
	table->groups = MemoryContextAllocZero(table->context, sizeof(KeyGroup));
	table->ngroups = 1;
	table->nungrouped = 0;
	table->sorted = NULL;
}

/* An empty table for the needed columns of an input. */
void
join_table_init(JoinTable *table, const Input *input, Size limit)
{
	row_store_init(&table->rows, input, limit);
	table->order = input->conditions->order;
	table->limit = limit;
	table->context = AllocSetContextCreate(
		CurrentMemoryContext, "mvbt join table", ALLOCSET_SMALL_SIZES);
	join_table_clear(table);
}

/* Puts the rows that were added last into their groups. */
static void
group_last_rows(JoinTable *table)
{
	uint32 first = table->rows.count - table->nungrouped;

	for (int i = 0; i < table->nungrouped; i++)
		fetch_code(table, table->ungrouped_codes[i]);
	for (int i = 0; i < table->nungrouped; i++)
	{
		StoredRow *row = stored_row(&table->rows, first + i);
		int64 code = table->ungrouped_codes[i];

		row->group = 0;
		if (row->flags & EXTENT_CAN_MATCH)
		{
			bool is_known;
			CodeEntry *entry = codes_insert(table->codes, code, &is_known);

			if (!is_known)
				entry->group = add_group(table, code);
			row->group = entry->group;
		}
		cache_fetch(&table->groups[row->group].count);
	}
	for (int i = 0; i < table->nungrouped; i++)
		table->groups[stored_row(&table->rows, first + i)->group].count++;
	table->nungrouped = 0;
}

/* Copies the row that is in the scan tuple, to a table that is not sorted. */
void
join_table_add(JoinTable *table, const Extent *extent)
{
	Assert(table->sorted == NULL);
	row_store_add(&table->rows, extent);
	table->ungrouped_codes[table->nungrouped++] = extent->code;
	if (table->nungrouped == MAX_PROBES)
		group_last_rows(table);
}

/*
 * Puts a row of a sorted table into the scan tuple.  Call it for each in turn,
 * from 0.
 */
Extent
join_table_take(JoinTable *table, uint32 number)
{
	const StoredRow *row = sorted_row(table, number);
	const KeyGroup *group = number == 0 ? table->groups : table->taken_group;

	Assert(table->sorted != NULL && number < table->rows.count);
	while (number >= group->first + group->count)
		group++;
	table->taken_group = group;
	row_store_take(&table->rows, row);
	return (Extent){group->code, row->start, row->end, row->flags};
}

/* "chain" has room for the group.  It holds the last row and its links. */
static void
link_group(const JoinTable *table, const KeyGroup *group, uint32 *chain)
{
	uint32 depth = 0;

	for (uint32 i = group->first; i < group->first + group->count; i++)
	{
		StoredRow *row = sorted_row(table, i);
		uint32 far_depth;

		CHECK_FOR_INTERRUPTS();
		while (depth > 0 &&
			   sorted_row(table, chain[depth - 1])->end <= row->end)
			depth--;
		far_depth = (depth + 1) & depth;
		row->longer = depth > 0 ? chain[depth - 1] : NO_LINK;
		table->far_links[i] = far_depth > 0 ? chain[far_depth - 1] : NO_LINK;
		chain[depth++] = i;
	}
}

/* For each bucket of a group, where it begins; and then where the last ends. */
static inline uint32 *
buckets_of(const JoinTable *table, const KeyGroup *group)
{
	return table->buckets + group->first / ROWS_PER_BUCKET +
		   2 * (group - table->groups);
}

/* The first and the last bucket also take what lies beyond them. */
static inline uint32
bucket_of(const KeyGroup *group, uint64 start)
{
	uint64 bucket =
		start > group->base ? (start - group->base) >> group->shift : 0;

	return (uint32) Min(bucket, group->count / ROWS_PER_BUCKET - 1);
}

static inline bool
has_buckets(const KeyGroup *group)
{
	return group->count >= 2 * ROWS_PER_BUCKET;
}

/* The outermost rows, which may have no start, don't stretch the buckets. */
static void
fill_buckets(const JoinTable *table, KeyGroup *group, const RadixItem *starts)
{
	uint32 *buckets = buckets_of(table, group);
	uint32 count = group->count / ROWS_PER_BUCKET;
	uint32 margin = 1 + group->count / 1024;
	uint64 width;
	uint32 next = 0;

	group->base = (uint64) radix_key(starts[margin]);
	width =
		((uint64) radix_key(starts[group->count - 1 - margin]) - group->base) /
		count;
	group->shift = width == 0 ? 0 : pg_leftmost_one_pos64(width) + 1;
	for (uint32 i = 0; i < group->count; i++)
		for (uint32 own = bucket_of(group, (uint64) radix_key(starts[i]));
			 next <= own;)
			buckets[next++] = group->first + i;
	while (next <= count)
		buckets[next++] = group->first + group->count;
}

/* Puts the starts of a batch of rows into the parts of their groups. */
static void
deal_starts(JoinTable *table, RadixItem *starts, uint32 first, int count)
{
	bool is_reversed = table->order == ORDER_LATEST_FIRST;
	RadixItem items[MAX_PROBES];
	uint32 places[MAX_PROBES];

	CHECK_FOR_INTERRUPTS();
	for (int i = 0; i < count; i++)
	{
		uint32 number =
			is_reversed ? table->rows.count - 1 - first - i : first + i;
		const StoredRow *row = stored_row(&table->rows, number);

		items[i] = radix_item(radix_from_signed(row->start), number);
		places[i] = row->group;
		cache_fetch(&table->groups[row->group].count);
	}
	for (int i = 0; i < count; i++)
	{
		KeyGroup *group = &table->groups[places[i]];

		places[i] = group->first + group->count++;
		cache_fetch(&starts[places[i]]);
	}
	for (int i = 0; i < count; i++)
		starts[places[i]] = items[i];
}

/*
 * The starts of all rows, each with its row's number, in their final order.
 * Rows with one start keep their order of arrival, or its reverse if time is
 * reversed, as a B-tree's do.
 */
static RadixItem *
sort_starts(JoinTable *table)
{
	uint32 count = table->rows.count;
	RadixItem *starts =
		allocate_for_random_access(table->context, count * sizeof(RadixItem));
	uint32 first = 0;

	for (uint32 i = 0; i < table->ngroups; i++)
	{
		table->groups[i].first = first;
		first += table->groups[i].count;
		table->groups[i].count = 0;
	}
	for (uint32 i = 0; i < count; i += MAX_PROBES)
		deal_starts(table, starts, i, (int) Min(count - i, MAX_PROBES));
	for (uint32 i = 1; i < table->ngroups; i++)
	{
		KeyGroup *group = &table->groups[i];

		CHECK_FOR_INTERRUPTS();
		radix_sort(starts + group->first, (RadixItem *) table->sorted,
				   (int) group->count);
		if (has_buckets(group))
			fill_buckets(table, group, starts + group->first);
	}
	return starts;
}

/* Makes the table ready for searches, by moving its rows into their order. */
void
join_table_sort(JoinTable *table)
{
	RowStore *rows = &table->rows;
	Size count = rows->count;
	RadixItem *starts;

	group_last_rows(table);

	/* A search of no rows looks at the one after the last. */
	table->sorted = allocate_for_random_access(table->context,
											   (count + 1) * rows->row_size);
	sorted_row(table, count)->start = 0;
	table->buckets = allocate_for_random_access(
		table->context,
		(count / ROWS_PER_BUCKET + (Size) 2 * table->ngroups) * sizeof(uint32));
	starts = sort_starts(table);
	for (uint32 i = 0; i < count; i++)
	{
		CHECK_FOR_INTERRUPTS();
		cache_fetch_ends(
			stored_row(rows, radix_tag(starts[Min(i + 24, count - 1)])),
			rows->row_size);
		memcpy(sorted_row(table, i), stored_row(rows, radix_tag(starts[i])),
			   rows->row_size);
	}
	row_store_free_rows(rows);

	/*
	 * The starts have served, and their room holds the far links and a chain.
	 */
	table->far_links = (uint32 *) starts;
	for (uint32 i = 1; i < table->ngroups && table->order == ORDER_NONE; i++)
		link_group(table, &table->groups[i], table->far_links + count);
}

/* The last row from "at" back that ends no earlier than a time, or NO_LINK. */
uint32
join_table_pass_over(const JoinTable *table, uint32 at, int64 time)
{
	for (int steps = 0; at != NO_LINK && sorted_row(table, at)->end < time;
		 steps++)
	{
		uint32 far = steps < NEAR_STEPS ? NO_LINK : table->far_links[at];

		at = far != NO_LINK && sorted_row(table, far)->end < time
				 ? far
				 : sorted_row(table, at)->longer;
	}
	return at;
}

/* The time from which a search goes back, or forward */
static inline int64
origin_of(const JoinTable *table, const Probe *probe)
{
	return table->order == ORDER_NONE ? probe->extent.end : probe->extent.start;
}

static inline const KeyGroup *
find_group(const JoinTable *table, const Probe *probe)
{
	static const KeyGroup no_rows = {0};
	const CodeEntry *entry =
		probe->extent.flags & EXTENT_CAN_MATCH
			? codes_lookup(table->codes, probe->extent.code)
			: NULL;
	const KeyGroup *group =
		entry == NULL ? &no_rows : &table->groups[entry->group];

	cache_fetch_ends(group, sizeof(KeyGroup));
	return group;
}

/* Where the bucket of a probe's origin begins and ends; or NULL, if none */
static inline const uint32 *
find_bucket(const JoinTable *table, const KeyGroup *group, const Probe *probe)
{
	const uint32 *bucket;

	if (!has_buckets(group))
		return NULL;
	bucket = buckets_of(table, group) +
			 bucket_of(group, radix_from_signed(origin_of(table, probe)));
	cache_fetch(bucket);
	return bucket;
}

/*
 * Until find_place(), a probe's "low" and "high" are its bucket's.  One line of
 * each bucket is asked for here, so that the processor looks up the addresses
 * of the whole batch at once.
 */
static inline void
enter_bucket(const JoinTable *table, const uint32 *bucket, Probe *probe)
{
	const KeyGroup *group = probe->group;

	probe->low = bucket != NULL ? bucket[0] : group->first;
	probe->high = bucket != NULL ? bucket[1] : group->first + group->count;
	cache_fetch(sorted_row(table, probe->low));
}

static inline void
fetch_bucket(const JoinTable *table, const Probe *probe)
{
	const char *rows = (char *) sorted_row(table, Max(probe->low, 2) - 2);

	for (int line = 0; line < BUCKET_LINES; line++)
		cache_fetch(rows + line * 64);
}

static inline void
find_place(const JoinTable *table, Probe *probe)
{
	const KeyGroup *group = probe->group;
	bool goes_back = table->order == ORDER_NONE;
	int64 time = origin_of(table, probe);
	uint32 place = probe->low;
	uint32 length = probe->high - place;

#define IS_BEFORE(at)                                                          \
	((int128) sorted_row(table, at)->start < (int128) time + goes_back)

	/* No branch depends on the data, and most buckets take the same steps. */
	for (int steps = 0; steps < BUCKET_STEPS || length > 1; steps++)
	{
		uint32 half = length / 2;

		place += half & -(uint32) IS_BEFORE(place + half);
		length -= half;
	}
	place += length & IS_BEFORE(place);
	probe->low = goes_back ? group->first : place;
	probe->high = goes_back ? place : group->first + group->count;
}

/* Begins a batch of searches in a sorted table. */
void
join_table_begin_searches(const JoinTable *table, Probe *probes, int count)
{
	const uint32 *buckets[MAX_PROBES];

	Assert(table->sorted != NULL && count <= MAX_PROBES);
	for (int i = 0; i < count; i++)
		fetch_code(table, probes[i].extent.code);
	for (int i = 0; i < count; i++)
		probes[i].group = find_group(table, &probes[i]);
	for (int i = 0; i < count; i++)
		buckets[i] = find_bucket(table, probes[i].group, &probes[i]);
	for (int i = 0; i < count; i++)
		enter_bucket(table, buckets[i], &probes[i]);
	for (int i = 0; i < Min(count, BUCKET_LEAD); i++)
		fetch_bucket(table, &probes[i]);
	if (count > 0)
		find_place(table, probes);
}

/*
 * Call it before join_table_next() for each probe of a batch, in turn.  It
 * works on later ones, whose rows arrive while the executor does other things.
 */
void
join_table_look_ahead(const JoinTable *table, Probe *probe, int remaining)
{
	if (remaining > BUCKET_LEAD)
		fetch_bucket(table, probe + BUCKET_LEAD);
	if (remaining > 1)
		find_place(table, probe + 1);
}
