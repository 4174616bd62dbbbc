/*
 * describe.c
 *	  A kbtree index for mvbt.stats, mvbt.pages and mvbt.kbtree_levels.
 */
#include "postgres.h"

#include "funcapi.h"
#include "utils/builtins.h"
#include "utils/tuplestore.h"

#include "kbtree/am.h"
#include "kbtree/tree/tree.h"

/* Fewer leaves than this are not worth a rebuild. */
#define FEW_LEAVES 16

typedef struct LevelCounts
{
	int64 pages;
	int64 rows;
	int64 tail_rows;
	int64 used_bytes;
	int64 nodes[INDEX_MAX_KEYS];
	int64 lifted[INDEX_MAX_KEYS];
} LevelCounts;

PG_FUNCTION_INFO_V1(kbtree_levels);

/* A value is lifted if some separator goes on past it, into its suffixes. */
static void
count_tier(const Trie *trie, int column, LevelCounts *counts)
{
	for (int node = 0; node < trie->tiers[column].nnodes &&
					   trie_first_row(trie, column, node) < trie->nrows;
		 node++)
	{
		int last_child = trie_child(trie, column, node + 1) - 1;
		Datum value;

		if (trie_node(trie, column, node, &value) == MARK_LOW)
			continue;
		counts->nodes[column]++;
		counts->lifted[column] +=
			trie->level > 0 && last_child >= 0 &&
			trie_node(trie, column + 1, last_child, &value) != MARK_LOW;
	}
	for (int rank = 0; rank < trie->ntail; rank++)
		counts->nodes[column] += tail_slot(trie, rank)->shared <= column;
}

/* Count along a level.  Returns false if the tree is not so high. */
static bool
count_level(const KbTree *tree, int level, LevelCounts *counts)
{
	BlockNumber block = kb_leftmost(tree, level);
	CycleGuard guard = {0};
	Buffer buffer;
	Trie trie;

	*counts = (LevelCounts){0};
	while ((buffer = kb_lock_live(tree, block, BUFFER_LOCK_SHARE, NULL,
								  &trie)) != InvalidBuffer)
	{
		counts->pages++;
		counts->rows += trie.nrows + trie.ntail;
		counts->tail_rows += trie.ntail;
		counts->used_bytes +=
			BLCKSZ - (int64) PageGetExactFreeSpace(BufferGetPage(buffer));
		for (int i = 0; i < tree->nkeys; i++)
			count_tier(&trie, i, counts);
		block = trie.right;
		UnlockReleaseBuffer(buffer);
		cycle_guard_step(&guard, tree, block);
	}
	return counts->pages > 0;
}

/* What mvbt.pages shows of a page.  The caller keeps it from changing. */
PageFacts
kbtree_describe_page(Relation index, BlockNumber block, Page page)
{
	Trie trie;

	if (kb_page_is_deleted(page))
		return (PageFacts){"retired", NOT_APPLICABLE, NOT_APPLICABLE};
	trie_open(&trie, kb_tree(index), page, block);
	return (PageFacts){trie.level == 0 ? "leaf" : "directory",
					   trie.nrows + trie.ntail, NOT_APPLICABLE};
}

/*
 * What mvbt.stats shows of the tree.  Reads every live page, share-locking one
 * at a time, so beside writers the counts are approximate.
 */
void
kbtree_describe_tree(Relation index, TreeFacts *facts)
{
	const KbTree *tree = kb_checked_tree(index);
	LevelCounts counts;

	for (facts->height = 0; count_level(tree, facts->height, &counts);
		 facts->height++)
	{
		if (facts->height > 0)
			continue;
		facts->rows = counts.rows;
		facts->pending_rows = counts.tail_rows;
		if (counts.pages >= FEW_LEAVES &&
			counts.rows < counts.pages * kb_page_rows(tree) / 3 &&
			counts.used_bytes < counts.pages * (int64) kb_fill_size(tree) / 3)
			facts->reindex =
				"the leaves are less than a third as full as a build leaves them";
	}
}

/* mvbt.kbtree_levels(index): a row for each height and key column. */
Datum
kbtree_levels(PG_FUNCTION_ARGS)
{
	ReturnSetInfo *result = (ReturnSetInfo *) fcinfo->resultinfo;
	const KbTree *tree;
	OwnedIndex owned;
	LevelCounts counts;

	InitMaterializedSRF(fcinfo, 0);
	owned_index_open(&owned, PG_GETARG_OID(0), AccessShareLock);
	if (owned.index->rd_rel->relkind != RELKIND_INDEX ||
		owned.index->rd_indam->ambuild != kbtree_build)
		ereport(ERROR, (errcode(ERRCODE_WRONG_OBJECT_TYPE),
						errmsg("\"%s\" is not a kbtree index of a plain table",
							   RelationGetRelationName(owned.index))));

	tree = kb_checked_tree(owned.index);
	for (int level = 0; count_level(tree, level, &counts); level++)
		for (int i = 0; i < tree->nkeys; i++)
		{
			Datum values[] = {
				Int32GetDatum(level), Int64GetDatum(counts.pages),
				NameGetDatum(
					&TupleDescAttr(RelationGetDescr(owned.index), i)->attname),
				Int64GetDatum(counts.nodes[i]),
				Int64GetDatum(counts.lifted[i])};
			bool is_null[lengthof(values)] = {0};

			tuplestore_putvalues(result->setResult, result->setDesc, values,
								 is_null);
		}
	owned_index_close(&owned);
	PG_RETURN_VOID();
}
