/*
 * describe.c
 *	  Describing an mvbt index, for mvbt.stats and mvbt.pages.
 */
#include "postgres.h"

#include "mvbt/am.h"
#include "mvbt/merge/merge.h"

/* Fewer rows than this are searched as fast in the head as in a run. */
#define FEW_ROWS 1000

/* The kind and entries of a page that is in use, given a copy of it */
PageFacts
mvbt_describe_page(Relation index, BlockNumber block, Page page)
{
	const PageTag *tag = page_tag(page);
	PageFacts facts = {.dead_entries = NOT_APPLICABLE};
	NodePage node;
	Mvbt mvbt;

	if (tag->kind == PAGE_BLINK)
		return (PageFacts){tag->level == 0 ? "head leaf" : "head directory",
						   blink_page_rows(page), NOT_APPLICABLE};

	mvbt_open(&mvbt, NULL, index);
	node_open(&node, &mvbt, block, page);
	facts.entries = node.columns.nrows;
	if (tag->kind == PAGE_MVBT_ROOTS)
		facts.kind = "root directory";
	else if (tag->kind == PAGE_MVBT_SIDE)
		facts.kind = tag->level == 0 ? "side leaf" : "side directory";
	else
		facts.kind = tag->level == 0 ? "leaf" : "directory";

	if (tag->level == 0)
		facts.dead_entries = 0;
	for (int row = 0; tag->level == 0 && row < facts.entries; row++)
		facts.dead_entries +=
			leaf_is_removed(&node, row) || leaf_is_killed(&node, row);
	return facts;
}

/*
 * Fill in the index's counts, and the reason, if any, why VACUUM or
 * mvbt.compact would help.  Reads the metapage and the heads.
 */
void
mvbt_describe_tree(Relation index, TreeFacts *facts)
{
	int64 ncopies = 0;
	int64 largest = 0;
	MvbtMeta *meta;
	Mvbt mvbt;

	mvbt_open(&mvbt, NULL, index);
	meta = mvbt_copy_meta(&mvbt);
	facts->runs = (int) meta->nruns;
	facts->rows = facts->pending_rows = ncopies =
		mvbt_count_pending(&mvbt, meta);
	facts->height = 0;
	facts->dead_rows = 0;
	for (uint32 i = 0; i < meta->nruns; i++)
	{
		const Run *run = &meta->runs[i];

		facts->height = Max(facts->height, run->height);
		facts->rows += run->nrows;
		facts->dead_rows += run->ndead_rows;
		ncopies += run->ncopies;
		largest = Max(largest, run_live_rows(run));
	}
	if (facts->rows > 0)
		facts->copies_per_row = (double) ncopies / (double) facts->rows;

	if (facts->rows < FEW_ROWS)
		return;
	if (choose_for_vacuum(&mvbt, meta, 0) != 0)
		facts->vacuum = "it would merge runs";
	else if (facts->pending_rows > Max(facts->rows / 10, FEW_ROWS))
		facts->vacuum = "more than a tenth of the rows are in the head";
	else if (largest < facts->rows - facts->rows / 5)
		facts->compact =
			"more than a fifth of the rows are dead or outside the largest run";
}
