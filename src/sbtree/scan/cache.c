/*
 * cache.c
 *	  The findings that a session remembers, within a hash table's memory.
 *
 * They are filed under a number that names one state of one index, so nothing
 * here needs invalidating.  When there is no room, those of other states go.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "miscadmin.h"
#include "utils/memutils.h"

#include "sbtree/scan/scan.h"

typedef struct MemoKey
{
	uint64 state;
	BlockNumber leaf;
} MemoKey;

typedef struct Memo
{
	MemoKey key;
	char *bytes; /* the witnesses, then the corrections */
	int witnesses_size;
	int corrections_size;
	TransactionId newest;
	char status;
} Memo;

#define SH_PREFIX memos
#define SH_ELEMENT_TYPE Memo
#define SH_KEY_TYPE MemoKey
#define SH_KEY key
#define SH_HASH_KEY(table, k)                                                  \
	murmurhash32(murmurhash32((uint32) (k).state) + (k).leaf)
#define SH_EQUAL(table, a, b) ((a).state == (b).state && (a).leaf == (b).leaf)
#define SH_SCOPE static pg_attribute_unused()
#define SH_DECLARE
#define SH_DEFINE
#include "lib/simplehash.h"

static memos_hash *memos = NULL;
static Size used = 0;

/* Set while all memos are of one state */
static bool alike = false;
static uint64 sole_state;

bool
memo_recall(uint64 state, BlockNumber leaf, Findings *findings)
{
	Memo *memo = memos ? memos_lookup(memos, (MemoKey){state, leaf}) : NULL;

	if (memo == NULL)
		return false;
	set_bytes(&findings->witnesses, (Bytes){memo->bytes, memo->witnesses_size});
	set_bytes(
		&findings->corrections,
		(Bytes){memo->bytes + memo->witnesses_size, memo->corrections_size});
	findings->newest = memo->newest;
	return true;
}

static Size
memo_space(const Memo *memo)
{
	return 2 * sizeof(Memo) + GetMemoryChunkSpace(memo->bytes);
}

static void
forget(Memo *memo)
{
	used -= memo_space(memo);
	pfree(memo->bytes);
	memos_delete_item(memos, memo);
}

static void
forget_others(uint64 state)
{
	memos_iterator iterator;
	Memo *memo;

	if (alike && sole_state == state)
		return;
	memos_start_iterate(memos, &iterator);
	while ((memo = memos_iterate(memos, &iterator)) != NULL)
		if (memo->key.state != state)
			forget(memo);
	alike = true;
	sole_state = state;
}

void
memo_remember(uint64 state, BlockNumber leaf, const Findings *findings)
{
	MemoKey key = {state, leaf};
	int first = findings->witnesses.len;
	int second = findings->corrections.len;
	Memo *memo;
	char *bytes;
	bool found;

	if (memos == NULL)
		memos = memos_create(AllocSetContextCreate(TopMemoryContext,
												   "sbtree findings",
												   ALLOCSET_DEFAULT_SIZES),
							 256, NULL);
	if ((memo = memos_lookup(memos, key)) != NULL)
		forget(memo);
	if (used + first + second > get_hash_memory_limit())
		forget_others(state);
	if (used + first + second > get_hash_memory_limit())
		return;

	bytes = MemoryContextAlloc(memos->ctx, first + second);
	memcpy(bytes, findings->witnesses.data, first);
	memcpy(bytes + first, findings->corrections.data, second);
	memo = memos_insert(memos, key, &found);
	memo->bytes = bytes;
	memo->witnesses_size = first;
	memo->corrections_size = second;
	memo->newest = findings->newest;
	used += memo_space(memo);
	alike &= sole_state == state;
}
