/*
 * levels.c
 *	  mvbt.kbtree_levels: where in the tree each attribute's values are.
 */
#include "postgres.h"

#include "funcapi.h"
#include "utils/builtins.h"
#include "utils/tuplestore.h"

#include "core/access.h"
#include "kbtree/tree.h"

typedef struct LevelCounts
{
	int64 pages;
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

static bool
count_level(const KbTree *tree, int level, LevelCounts *counts)
{
	BlockNumber block = kb_leftmost(tree, level);
	Odometer odometer = {0};
	Buffer buffer;
	Trie trie;

	*counts = (LevelCounts){0};
	while ((buffer = kb_lock_live(tree, block, BUFFER_LOCK_SHARE, NULL,
								  &trie)) != InvalidBuffer)
	{
		counts->pages++;
		for (int i = 0; i < tree->nkeys; i++)
			count_tier(&trie, i, counts);
		block = trie.right;
		UnlockReleaseBuffer(buffer);
		odometer_step(&odometer, tree, block);
	}
	return counts->pages > 0;
}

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
		owned.index->rd_indam->ambuild != kb_build)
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
