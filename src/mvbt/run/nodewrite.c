/*
 * nodewrite.c
 *	  Writing the pages of a run, and later the marks on its leaves.
 */
#include "postgres.h"

#include "mvbt/run/node.h"

/* Add to the marks of an exclusively locked leaf, and log what that changes. */
void
leaf_add_marks(const Mvbt *mvbt, Buffer buffer, const RowMarks *marks)
{
	RowMarks joined[COLUMNS_MASK_WORDS];
	int first = COLUMNS_MASK_WORDS;
	int end = 0;
	NodePage leaf;
	Change change;

	Assert(buffer_is_locked_exclusively(buffer));
	node_open(&leaf, mvbt, BufferGetBlockNumber(buffer), BufferGetPage(buffer));
	for (int word = 0; word < (leaf.columns.nrows + 31) / 32; word++)
	{
		RowMarks old = leaf.header->marks[word];

		joined[word] = (RowMarks){old.removed | marks[word].removed,
								  old.killed | marks[word].killed};
		if (memcmp(&joined[word], &old, sizeof(old)) == 0)
			continue;
		first = Min(first, word);
		end = word + 1;
	}
	if (end == 0)
		return;
	change_begin(&change, mvbt->index);
	change_bytes(&change, buffer, NODE_MARKS_OFFSET + first * sizeof(RowMarks),
				 &joined[first], (end - first) * sizeof(RowMarks));
	change_commit(&change);
}

/*
 * Add marks to a leaf that was read earlier, and is not locked now.  Its rows
 * have kept their positions if it has kept its owner.  Returns false if it
 * hasn't, or if the lock can't be had without waiting.
 */
bool
leaf_kill(const Mvbt *mvbt, uint32 owner, BlockNumber block,
		  const RowMarks *marks)
{
	Buffer buffer = page_pin(mvbt->index, block, NULL);
	bool done = false;

	if (ConditionalLockBuffer(buffer))
	{
		done = page_tag(BufferGetPage(buffer))->owner == owner;
		if (done)
			leaf_add_marks(mvbt, buffer, marks);
		LockBuffer(buffer, BUFFER_LOCK_UNLOCK);
	}
	ReleaseBuffer(buffer);
	return done;
}

/* Fill the fit with as many of the first rows as one page takes. */
static void
fit_one_page(ColumnFit *fit, const Row *const *rows, int nrows)
{
	for (;;)
	{
		fit_reset(fit);
		while (fit->nrows < nrows && node_has_room(fit))
			fit_add(fit, rows[fit->nrows],
					fit->nrows > 0 ? rows[fit->nrows - 1] : NULL, NULL);
		if (node_has_room(fit))
			return;
		nrows = fit->nrows - 1;
		if (nrows == 0)
			elog(ERROR, "index entry does not fit a page");
	}
}

/*
 * Write a node of at least one row to new pages of a run that is being built,
 * and add them to the run's chain and counts.  The rows are in key order,
 * except in the root directory.  No page is locked on entry or exit.
 *
 * Returns where to enter the node.  That is the page written last, since each
 * page links to the one written before.
 */
TreeTop
node_write(const Mvbt *mvbt, Run *run, const NodeShape *shape,
		   const ColumnCoding *codings, const Row *const *rows, int nrows)
{
	ColumnFit *fit =
		fit_create(level_row_type(mvbt->layout, shape->level), codings);
	BlockNumber right = InvalidBlockNumber;
	PGAlignedBlock image;

	Assert(nrows > 0);
	for (int done = 0, npages = 0; done < nrows; done += fit->nrows, npages++)
	{
		Buffer buffer;

		compat_vacuum_delay_point();
		fit_one_page(fit, rows + done, nrows - done);
		page_init(image.data, shape->kind, shape->level, run->owner);
		page_tag(image.data)->chain = run->chain;
		page_tag(image.data)->right = right;
		*(NodeHeader *) PageGetContents(image.data) =
			(NodeHeader){shape->life.low, shape->life.high, fit->nrows,
						 npages,		  shape->weak,		shape->capacity};
		((PageHeader) image.data)->pd_lower =
			columns_write(fit, rows + done, image.data,
						  node_columns_offset(shape->level, fit->nrows));

		buffer = store_allocate(&mvbt->store);
		write_page(mvbt->index, buffer, image.data);
		right = run->chain = BufferGetBlockNumber(buffer);
		UnlockReleaseBuffer(buffer);
		if (run->npages++ == 0)
			run->chain_end = right;
		run->nleaves += shape->level == 0;
	}
	if (shape->level == 0)
		run->ncopies += nrows;
	pfree(fit);
	return (TreeTop){right, shape->level};
}

/*
 * node_write for an array of rows: a directory, whose times get filters, or a
 * leaf of the side list.
 */
TreeTop
node_write_array(const Mvbt *mvbt, Run *run, const NodeShape *shape,
				 const Row *rows, int nrows)
{
	const Layout *layout = mvbt->layout;
	const RowType *type = level_row_type(layout, shape->level);
	const Row **pointers = palloc(nrows * sizeof(Row *));
	ColumnCoding codings[ROW_MAX_COLUMNS] = {0};
	TreeTop top;

	for (int i = 0; i < nrows; i++)
		pointers[i] = row_at(type, rows, i);
	for (int field = ENTRY_FIRST; shape->level > 0 && field <= ENTRY_LAST;
		 field++)
		codings[entry_column(layout, field)] = column_choose_filter(
			type, entry_column(layout, field), rows, nrows);
	top = node_write(mvbt, run, shape, codings, pointers, nrows);
	pfree(pointers);
	return top;
}
