/*
 * bytes.c
 *	  Sets of byte strings, and the error for bytes that can't be read.
 */
#include "postgres.h"

#include "common/hashfn.h"

#include "core/row/bytes.h"
#include "core/storage/storage.h"

typedef struct Member
{
	Bytes bytes;
	int number;
	char status;
} Member;

#define SH_PREFIX members
#define SH_ELEMENT_TYPE Member
#define SH_KEY_TYPE Bytes
#define SH_KEY bytes
#define SH_HASH_KEY(table, key)                                                \
	hash_bytes((const unsigned char *) (key).data, (key).length)
#define SH_EQUAL(table, a, b) bytes_equal(a, b)
#define SH_SCOPE static pg_attribute_unused()
#define SH_DECLARE
#define SH_DEFINE
#include "lib/simplehash.h"

struct ByteSet
{
	MemoryContext context;
	members_hash *members; /* NULL until there are two */
	Bytes *strings;
	int count;
	int room;
	int latest; /* the number last asked for */
};

/* Raise the error for bytes that make no sense, naming their page if known. */
void
report_malformed(const Origin *origin)
{
	if (origin)
		report_corruption(origin->index, origin->block,
						  "every entry must be well formed");
	ereport(ERROR, (errcode(ERRCODE_DATA_CORRUPTED),
					errmsg("malformed entry in a sort of periods")));
	pg_unreachable();
}

/* Make an empty set, which lives and grows in the current context. */
ByteSet *
byte_set_create(void)
{
	ByteSet *set = palloc0(sizeof(ByteSet));

	set->context = CurrentMemoryContext;
	set->room = 2;
	set->strings = palloc(set->room * sizeof(Bytes));
	return set;
}

static void
enter_member(ByteSet *set, int number)
{
	bool found;

	members_insert(set->members, set->strings[number], &found)->number = number;
}

static int
add_new_string(ByteSet *set, Bytes bytes)
{
	char *copy = MemoryContextAlloc(set->context, bytes.length);

	if (set->count == set->room)
	{
		set->room *= 2;
		set->strings = repalloc_huge(set->strings, set->room * sizeof(Bytes));
	}
	if (bytes.length > 0)
		memcpy(copy, bytes.data, bytes.length);
	set->strings[set->count] = (Bytes){copy, bytes.length};
	if (set->count == 1)
	{
		set->members = members_create(set->context, 8, NULL);
		enter_member(set, 0);
	}
	if (set->members)
		enter_member(set, set->count);
	return set->count++;
}

/* The number of a string.  A new one is copied, and gets the next number. */
int
byte_set_add(ByteSet *set, Bytes bytes)
{
	Member *member;

	if (set->count > 0 && bytes_equal(set->strings[set->latest], bytes))
		return set->latest;
	member = set->members ? members_lookup(set->members, bytes) : NULL;
	set->latest = member ? member->number : add_new_string(set, bytes);
	return set->latest;
}

/* How many strings there are */
int
byte_set_count(const ByteSet *set)
{
	return set->count;
}

/* The set's own copy of a string, which is maximally aligned */
Bytes
byte_set_get(const ByteSet *set, int number)
{
	Assert(number >= 0 && number < set->count);
	return set->strings[number];
}
