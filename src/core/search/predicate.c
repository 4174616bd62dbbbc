/*
 * predicate.c
 *	  Predicate locks on keys and times, for SERIALIZABLE.
 *
 * The server locks pages, but merges and folds move rows from page to page, and
 * one of our pages holds many keys.  So we lock made-up pages.  The number of
 * each is a hash of a "name", which says what was read.  Names that collide
 * cause a needless conflict at worst.
 *
 * For keys, a name is a prefix: values of the first columns.  After it may come
 * a "bucket" of the next column, if that is an ordinal: the values that are
 * alike but for their low bits.  A reader locks the longest prefixes that its
 * conditions give, or a few buckets around a range.  A writer checks each
 * prefix of its row, and its bucket of each size.
 *
 * For time, the writer has a range too, and the two must conflict if their
 * buckets are the same or one lies within the other.  So a reader "owns" its
 * buckets, and "touches" those and all that hold them.  A writer checks whether
 * its own are touched, and whether one that holds them is owned.
 */
#include "postgres.h"

#include "access/xact.h"
#include "common/hashfn.h"
#include "storage/predicate.h"
#include "utils/lsyscache.h"
#include "utils/typcache.h"

#include "core/search/predicate.h"

/*
 * Past some 30 locks on an index, the server trades them for one on all of it.
 */
#define MAX_NAMES 16
#define MAX_BUCKETS 4

/* These bound a writer's checks. */
#define MAX_COLUMNS 4
#define KEY_BUCKET_BITS 4
#define MAX_KEY_SHIFT 48
#define TIME_BUCKET_BITS 8
#define MAX_TIME_SHIFT 56
#define MAX_WRITTEN_BUCKETS 32

/* What a part of a name is, unless it is the shift of a key's bucket */
enum
{
	PART_VALUE = 0,
	PART_NULL = 64,
	PART_OWNED,
	PART_TOUCHED,
	PART_IRREGULAR
};

/* Prefixes of one length, or buckets after them */
typedef struct Names
{
	int count;
	uint64 hashes[MAX_NAMES];
} Names;

typedef struct Part
{
	int kind;
	int64 value;
} Part;

static uint64
extend(uint64 name, Part part)
{
	return hash_bytes_extended((const unsigned char *) &part.value,
							   sizeof(int64), name + part.kind + 1);
}

/* A kbtree also locks real pages, which have low numbers. */
static BlockNumber
page_of(uint64 name)
{
	return (BlockNumber) (MaxBlockNumber - (name >> 33));
}

static void
check(Relation index, uint64 name)
{
	CheckForSerializableConflictIn(index, NULL, page_of(name));
}

/* Only a hash function for the column's own equality will do. */
static FmgrInfo *
hash_function_of(const RowColumn *column)
{
	TypeCacheEntry *type = lookup_type_cache(
		column->type, TYPECACHE_EQ_OPR | TYPECACHE_HASH_PROC_FINFO);

	return OidIsValid(type->hash_proc) &&
				   type->eq_opr == get_opfamily_member(column->family,
													   column->input_type,
													   column->input_type,
													   BTEqualStrategyNumber)
			   ? &type->hash_proc_finfo
			   : NULL;
}

/* Without such a function, all values count as the same. */
static Part
part_of_value(const RowColumn *column, Datum value)
{
	FmgrInfo *hash = hash_function_of(column);

	return (Part){PART_VALUE, hash == NULL
								  ? 0
								  : DatumGetUInt32(FunctionCall1Coll(
										hash, column->collation, value))};
}

static int
greatest_shift(const RowColumn *column)
{
	return Min(column->length * BITS_PER_BYTE - KEY_BUCKET_BITS, MAX_KEY_SHIFT);
}

/*
 * The least shift, in steps, at which a span has no more than so many buckets
 */
static int
shift_for(Span span, int step, int most)
{
	int shift = 0;

	while (shift + step < 64 &&
		   (int128) (span.high >> shift) - (span.low >> shift) >= most)
		shift += step;
	return shift;
}

/* Extends each prefix by a part.  Returns false if that makes too many. */
static bool
add_part(Names *to, const Names *prefixes, Part part)
{
	if (to->count + prefixes->count > MAX_NAMES)
		return false;
	for (int i = 0; i < prefixes->count; i++)
		to->hashes[to->count++] = extend(prefixes->hashes[i], part);
	return true;
}

static bool
add_span(Names *to, const Names *prefixes, const RowColumn *column, Span span,
		 bool *has_buckets)
{
	int shift = shift_for(span, KEY_BUCKET_BITS, MAX_BUCKETS);

	if (shift > greatest_shift(column))
		return false;
	*has_buckets |= shift > 0;
	for (int i = 0; i <= (span.high >> shift) - (span.low >> shift); i++)
		if (!add_part(to, prefixes, (Part){shift, (span.low >> shift) + i}))
			return false;
	return true;
}

/* Extends the prefixes by all that a test accepts, if that is possible. */
static bool
add_test(Names *to, const Names *prefixes, const RowColumn *column,
		 const KeyTest *test, bool *has_buckets)
{
	bool fits = test->kind == KEY_SPANS ||
				(test->kind == KEY_COMPARE && !column->ordinal &&
				 test->strategy == BTEqualStrategyNumber &&
				 test->compare == NULL && hash_function_of(column) != NULL);

	to->count = 0;
	*has_buckets = false;
	if (test->kind == KEY_IS_NULL)
		return add_part(to, prefixes, (Part){PART_NULL});
	for (int i = 0; fits && i < test->nspans; i++)
		fits = test->kind == KEY_SPANS
				   ? add_span(to, prefixes, column, test->spans[i], has_buckets)
				   : add_part(to, prefixes,
							  part_of_value(column, test->arguments[i]));
	return fits;
}

/* The same for any one of a column's tests, or else for what all leave over */
static bool
add_column(Names *to, const Names *prefixes, const KeySearch *keys, int number,
		   bool *has_buckets)
{
	const RowColumn *column = &keys->type->columns[number];
	Span common = {PG_INT64_MIN, PG_INT64_MAX};

	for (const KeyTest *test = keys->tests; test < keys->tests + keys->ntests;
		 test++)
	{
		if (test->column != number)
			continue;
		if (add_test(to, prefixes, column, test, has_buckets))
			return true;
		if (test->kind == KEY_SPANS && test->nspans > 0)
			common =
				(Span){Max(common.low, test->spans[0].low),
					   Min(common.high, test->spans[test->nspans - 1].high)};
	}
	to->count = 0;
	return column->ordinal && common.low <= common.high &&
		   add_span(to, prefixes, column, common, has_buckets);
}

/* Finds names that hold all matches, and returns how many columns they have. */
static int
name_search(const KeySearch *keys, Names *names)
{
	bool has_buckets = false;
	int ncolumns = 0;
	Names longer;

	*names = (Names){.count = 1};
	while (ncolumns < Min(keys->ncolumns, MAX_COLUMNS) && !has_buckets &&
		   add_column(&longer, names, keys, ncolumns, &has_buckets))
	{
		*names = longer;
		ncolumns++;
	}
	return ncolumns;
}

/* Would predicate_lock_keys make use of each column that has a condition? */
bool
predicate_covers_keys(const KeySearch *keys)
{
	Names names;

	return keys->ncolumns > 0 && name_search(keys, &names) == keys->ncolumns;
}

/*
 * Locks what a search may find: the whole index, if its keys are too wide.
 */
void
predicate_lock_keys(Relation index, const KeySearch *keys, Snapshot snapshot)
{
	Names names;

	if (!IsolationIsSerializable() || keys->impossible)
		return;
	if (name_search(keys, &names) == 0)
		PredicateLockRelation(index, snapshot);
	else
		for (int i = 0; i < names.count; i++)
			PredicateLockPage(index, page_of(names.hashes[i]), snapshot);
}

/* Checks for readers of a new row, whose first columns are the keys. */
void
predicate_check_keys(Relation index, const RowType *type, int nkeys,
					 const Row *row)
{
	uint64 name = 0;

	if (!IsolationIsSerializable())
		return;
	for (int i = 0; i < Min(nkeys, MAX_COLUMNS); i++)
	{
		const RowColumn *column = &type->columns[i];

		if (row_is_null(row, i))
			name = extend(name, (Part){PART_NULL});
		else if (!column->ordinal)
			name = extend(name, part_of_value(column, row->values[i]));
		else
		{
			for (int shift = KEY_BUCKET_BITS; shift <= greatest_shift(column);
				 shift += KEY_BUCKET_BITS)
				check(index,
					  extend(name, (Part){shift, row_int(row, i) >> shift}));
			name = extend(name, (Part){PART_VALUE, row_int(row, i)});
		}
		check(index, name);
	}
}

/*
 * Locks a span's buckets of one size, or without a snapshot checks them.  The
 * greatest size has only one.
 */
static void
visit_buckets(Relation index, int kind, Span span, int shift, Snapshot snapshot)
{
	if (shift == MAX_TIME_SHIFT)
		span = (Span){0, 0};
	for (int i = 0; i <= (span.high >> shift) - (span.low >> shift); i++)
	{
		uint64 name = extend(kind, (Part){shift, (span.low >> shift) + i});

		if (snapshot != NULL)
			PredicateLockPage(index, page_of(name), snapshot);
		else
			check(index, name);
	}
}

/* Locks a search's window of time. */
void
predicate_lock_time(Relation index, const PeriodSearch *time, Snapshot snapshot)
{
	int shift;

	if (!IsolationIsSerializable())
		return;
	if (time->finds_irregular)
		PredicateLockPage(index, page_of(extend(PART_IRREGULAR, (Part){0})),
						  snapshot);
	if (!time->finds_regular)
		return;
	shift = shift_for(time->window, TIME_BUCKET_BITS, MAX_BUCKETS);
	if (shift == MAX_TIME_SHIFT)
	{
		PredicateLockRelation(index, snapshot);
		return;
	}
	if (shift > 0)
		visit_buckets(index, PART_OWNED, time->window, shift, snapshot);
	for (; shift <= MAX_TIME_SHIFT; shift += TIME_BUCKET_BITS)
		visit_buckets(index, PART_TOUCHED, time->window, shift, snapshot);
}

/* Checks for readers of any instant of a new row's period. */
void
predicate_check_time(Relation index, const Period *period)
{
	Span span;
	int shift;

	if (!IsolationIsSerializable())
		return;
	if (!period_is_regular(period))
	{
		check(index, extend(PART_IRREGULAR, (Part){0}));
		return;
	}
	span = (Span){period->start, period_last(period)};
	shift = shift_for(span, TIME_BUCKET_BITS, MAX_WRITTEN_BUCKETS);
	visit_buckets(index, PART_TOUCHED, span, shift, NULL);
	while ((shift += TIME_BUCKET_BITS) < MAX_TIME_SHIFT)
		visit_buckets(index, PART_OWNED, span, shift, NULL);
}
