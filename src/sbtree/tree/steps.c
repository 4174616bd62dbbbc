/*
 * steps.c
 *	  Merging changes into the tree of steps, by copying the paths that change.
 */
#include "postgres.h"

#include "sbtree/tree/steps.h"

typedef struct StepFold
{
	const SbIndex *sb;
	Changes *changes;
	Builder *builder;
	Blocks *replaced;
	StepTotals step;
	ExtremesMerger with_cover;
	ExtremesMerger with_changes;
	StringInfoData entry;
} StepFold;

/* Make the argument for summarize_steps, in the current context. */
StepSummary *
step_summary_create(const SbIndex *sb)
{
	StepSummary *summary = palloc(sizeof(StepSummary));

	step_totals_init(&summary->all, sb, true);
	step_totals_init(&summary->one, sb, true);
	merger_init(&summary->merger);
	return summary;
}

/*
 * Begin an entry, in place of what the buffer held.  The point comes last, so
 * that most of a key is shared with the one before.
 */
void
step_write_key(StringInfo to, Bytes series, Bytes extremes, Point point)
{
	to->len = 0;
	put_sized(to, series);
	put_sized(to, extremes);
	put_point(to, point);
}

/* Returns false at an entry that has several series below it. */
static bool
add_up_entries(StepSummary *summary, const Origin *origin, int level,
			   const Bytes *entries, int count, Bytes *inside)
{
	Bytes previous = {0};

	step_totals_clear(&summary->all);
	for (int i = 0; i < count; i++)
	{
		StepEntry entry;

		step_read(&entry, entries[i], level, origin);
		if (!entry.has_totals)
			return false;
		if (level == 0)
			step_totals_append_step(&summary->all, &entry.totals, entry.point,
									summary->one.starts.columns);
		else
		{
			step_totals_read(&entry.totals, &summary->one);
			running_sums_read(&entry.totals, &summary->one);
			step_totals_append(&summary->all, &summary->one);
			*inside =
				extremes_merge(&summary->merger, *inside, entry.inside, origin);
		}
		if (!bytes_equal(entry.extremes, previous))
			*inside = extremes_merge(&summary->merger, *inside, entry.extremes,
									 origin);
		previous = entry.extremes;
	}
	return true;
}

/*
 * The Summarizer of the tree of steps.  Nobody asks for the sum of several
 * series, so an entry that spans several has no totals.
 */
void
summarize_steps(void *argument, const Origin *origin, int level,
				const Bytes *entries, int count, StringInfo parent)
{
	StepSummary *summary = argument;
	Bytes inside = {0};
	StepEntry first;
	StepEntry last;
	bool one_series;

	step_read(&first, entries[0], level, origin);
	step_read(&last, entries[count - 1], level, origin);
	one_series =
		bytes_equal(first.series, last.series) &&
		add_up_entries(summary, origin, level, entries, count, &inside);

	step_write_key(parent, last.series, (Bytes){0}, last.point);
	put_unsigned(parent, origin->block);
	put_sized(parent, one_series ? inside : (Bytes){0});
	if (!one_series)
		return;
	totals_write(parent, &summary->all.starts);
	totals_write(parent, &summary->all.ends);
	running_sums_write(parent, &summary->all);
}

/* Does the next change come before (< 0), at or after an entry's key? */
static int
compare_change(const StepFold *fold, const StepEntry *entry)
{
	const Changes *changes = fold->changes;
	int order;

	if (changes->at_end)
		return 1;
	order = series_compare(fold->sb, bytes_of(&changes->series), entry->series);
	return order != 0 ? order : point_compare(changes->point, entry->point);
}

/* Add the extremes of the changed periods that hold up to the next change. */
static Bytes
with_changes(StepFold *fold, Bytes extremes, const Origin *origin)
{
	return extremes_merge(&fold->with_changes, extremes,
						  bytes_of(&fold->changes->before), origin);
}

/*
 * Write the next change's step.  Where nothing starts or ends any more, the
 * stretches on either side hold the same rows, and they merge.
 */
static void
write_change(StepFold *fold, const StepTotals *step, Bytes extremes,
			 const Origin *origin)
{
	Changes *changes = fold->changes;

	require_rule(step->starts.rows >= 0 && step->ends.rows >= 0,
				 fold->sb->index, origin->block,
				 "the steps must count every settled row");
	if (step->starts.rows > 0 || step->ends.rows > 0)
	{
		step_write_key(&fold->entry, bytes_of(&changes->series),
					   with_changes(fold, extremes, origin), changes->point);
		totals_write(&fold->entry, &step->starts);
		totals_write(&fold->entry, &step->ends);
		builder_add(fold->builder, 0, bytes_of(&fold->entry));
	}
	changes_next(changes);
}

static void
keep_entry(StepFold *fold, const TreeNode *node, const StepEntry *entry,
		   Bytes extremes)
{
	step_write_key(&fold->entry, entry->series,
				   with_changes(fold, extremes, &node->origin), entry->point);
	put_bytes(&fold->entry, entry->rest);
	builder_add(fold->builder, node->level, bytes_of(&fold->entry));
}

/* New steps divide the stretch of an old one, and inherit its extremes. */
static void
fold_step(StepFold *fold, const TreeNode *leaf, StepEntry *entry,
		  Bytes extremes)
{
	Changes *changes = fold->changes;
	int order;

	while ((order = compare_change(fold, entry)) < 0)
		write_change(fold, &changes->step,
					 bytes_equal(bytes_of(&changes->series), entry->series)
						 ? extremes
						 : (Bytes){0},
					 &leaf->origin);
	if (order > 0)
	{
		keep_entry(fold, leaf, entry, extremes);
		return;
	}
	step_totals_read(&entry->totals, &fold->step);
	totals_add(&fold->step.starts, &changes->step.starts, 1);
	totals_add(&fold->step.ends, &changes->step.ends, 1);
	write_change(fold, &fold->step, extremes, &leaf->origin);
}

/* Copy a node, pushing down the extremes that cover it. */
static void
fold_node(StepFold *fold, BlockNumber block, int level, Bytes cover,
		  bool is_last)
{
	StringInfoData own_cover;
	TreeNode node = {0};

	initStringInfo(&own_cover);
	put_bytes(&own_cover, cover);
	node_read(&node, fold->sb, PAGE_STEPS, block, level, fold->replaced);
	while (node_next(&node))
	{
		bool ends_tree = is_last && node_at_end(&node);
		StepEntry entry;
		Bytes extremes;

		step_read(&entry, bytes_of(&node.entry), level, &node.origin);
		extremes = extremes_merge(&fold->with_cover, entry.extremes,
								  bytes_of(&own_cover), &node.origin);
		if (level == 0)
			fold_step(fold, &node, &entry, extremes);
		else if (compare_change(fold, &entry) > 0 &&
				 (!ends_tree || fold->changes->at_end) &&
				 builder_can_share(fold->builder, level))
			keep_entry(fold, &node, &entry, extremes);
		else
			fold_node(fold, entry.child, level - 1, extremes, ends_tree);
	}
	node_free(&node);
	pfree(own_cover.data);
}

/*
 * Write a copy of a tree with the changes added, and return its root.  The old
 * pages that it doesn't share are added to the list.
 */
Root
steps_fold(const SbIndex *sb, Root root, Changes *changes, Blocks *replaced)
{
	StepFold fold = {.sb = sb, .changes = changes, .replaced = replaced};
	Origin origin = {sb->index, root.block};

	changes_first(changes);
	if (changes->at_end)
		return root;
	fold.builder =
		builder_begin(sb, PAGE_STEPS, summarize_steps, step_summary_create(sb));
	step_totals_init(&fold.step, sb, true);
	merger_init(&fold.with_cover);
	merger_init(&fold.with_changes);
	initStringInfo(&fold.entry);

	if (root.block != InvalidBlockNumber)
		fold_node(&fold, root.block, (int) root.level, (Bytes){0}, true);
	while (!changes->at_end)
		write_change(&fold, &changes->step, (Bytes){0}, &origin);
	return builder_finish(fold.builder);
}
