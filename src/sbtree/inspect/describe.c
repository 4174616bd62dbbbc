/*
 * describe.c
 *	  An sbtree index for mvbt.stats and mvbt.pages.
 */
#include "postgres.h"

#include "sbtree/inspect/inspect.h"
#include "sbtree/tree/tree.h"

/* A list of fewer rows than this costs a query no more than the tree does. */
#define FEW_ROWS 1000

/* A length within one page takes two bytes at most. */
static int
read_length(Bytes body, int *at)
{
	int length = *at < body.length ? (uint8) body.data[*at] : 0;

	if (++*at < body.length && length >= 0x80)
		length += ((uint8) body.data[(*at)++] << 7) - 0x80;
	return length;
}

/* A page of a node that takes several doesn't end where an entry does. */
static int
count_entries(Bytes body, bool is_node)
{
	int count = 0;
	int at = is_node ? 0 : BOUNDS_SIZE;

	for (; at < body.length; count++)
	{
		int length;

		if (is_node)
			read_length(body, &at);
		length = read_length(body, &at);
		at += length;
	}
	return at == body.length ? count : NOT_APPLICABLE;
}

/* The kind of a page in use, and its number of entries, for mvbt.pages */
PageFacts
sbtree_describe_page(Relation index, BlockNumber block, Page page)
{
	const PageTag *tag = page_tag(page);
	Bytes body = {page + PAGE_BODY_START,
				  (int) (((PageHeader) page)->pd_lower - PAGE_BODY_START)};
	PageFacts facts = {"pending",
					   count_entries(body, tag->kind != PAGE_PENDING),
					   NOT_APPLICABLE};

	if (tag->kind == PAGE_ROWS)
		facts.kind = tag->level == 0 ? "rows leaf" : "rows directory";
	else if (tag->kind == PAGE_STEPS)
		facts.kind = tag->level == 0 ? "steps leaf" : "steps directory";
	return facts;
}

/* Fill in the facts for mvbt.stats, with any reason to vacuum or compact. */
void
sbtree_describe_tree(Relation index, TreeFacts *facts)
{
	const SbIndex *sb = sbtree_open(index);
	SbMeta meta;
	SbRun all;

	meta_read(sb, &meta);
	all = settled_as_one(&meta.settled);
	facts->runs = (int) meta.settled.nruns;
	facts->height =
		all.nrows > 0 ? (int) Max(all.steps.level, all.rows.level) + 1 : 0;
	facts->pending_rows = pending_count(sb, &meta);
	facts->rows = all.nrows + facts->pending_rows;
	if (meta.unfinished > 0)
		facts->vacuum =
			"a fold has not finished, and may have left pages behind";
	else if (facts->pending_rows > Max(facts->rows / 10, FEW_ROWS))
		facts->vacuum = "more than a tenth of the rows are pending";
	else if (all.nrows - meta.settled.runs[0].nrows >
			 Max(all.nrows / 10, FEW_ROWS))
		facts->vacuum = "more than a tenth of the rows are in smaller runs";
	else if (sb->nvalues > 0 && all.nremoved > Max(all.nrows / 100, FEW_ROWS))
		facts->compact = "removed rows may have left min and max in doubt";
}
