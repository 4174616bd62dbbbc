/*
 * cursor.c
 *	  From one leaf to the next that has matches.
 *
 * Going right is safe because rows only move right: the link that a leaf had
 * when we read it leads to all the rows that it lacked.  A left link is only a
 * hint.  If that page doesn't point back, we descend to the least key seen.
 */
#include "postgres.h"

#include "access/relscan.h"
#include "storage/predicate.h"

#include "core/compat.h"
#include "kbtree/scan/cursor.h"
#include "kbtree/tree/tree.h"

/* With more prefixes than this on a page, the next is likely to be near. */
#define FEW_PREFIXES 2

#define MAX_BACKOFF 32

typedef enum MoveKind
{
	MOVE_END,
	MOVE_START, /* to the target or short of it; nothing before it matches */
	MOVE_SEEK,	/* to the target, leaving out what is before it */
	MOVE_STEP
} MoveKind;

typedef struct Move
{
	MoveKind kind;
	BlockNumber from;
	BlockNumber to; /* where a step leads, or would have */
} Move;

static Move
step_from(const Trie *trie, int direction)
{
	return (Move){MOVE_STEP, trie->block,
				  direction > 0 ? trie->right : trie->head->left};
}

/* Copy the values of the target's first parts, which may point into a page. */
static void
keep_target(Cursor *cursor, int nparts)
{
	Size at = 0;

	for (int i = 0; i < nparts; i++)
	{
		const RowColumn *column = &cursor->tree->leaf->columns[i];
		ProbePart *part = &cursor->target.parts[i];
		Size size;

		if (column->by_value || part->is_null)
			continue;
		size = value_size(column, part->value);
		require_rule(at + size <= BLCKSZ, cursor->tree->store.index,
					 KB_ROOT_BLOCK, "a key must fit a page");
		part->value =
			PointerGetDatum(memcpy(cursor->target_values.data + at,
								   DatumGetPointer(part->value), size));
		at += MAXALIGN(size);
	}
}

/* The key that all unread rows lie beyond; returns its length, 0 if unknown. */
static int
edge_of(const Trie *trie, int direction, Row *edge)
{
	Place first = {0};

	if (direction > 0)
		return trie_row(trie, trie->nrows, edge);
	return trie_read_next(trie, &first, edge) ? trie->type->nsort : 0;
}

/* Decide, from the page just read, between its neighbour and a new descent. */
static Move
plan_move(Cursor *cursor, const Trie *trie, const Matches *matches,
		  int direction)
{
	const KeySearch *keys = &cursor->search.keys;
	Move move = step_from(trie, direction);
	bool may_descend = cursor->steps_owed == 0;
	RowSpace edge;
	int length;
	int common;

	if (direction > 0 ? matches->none_after : matches->none_before)
		return (Move){MOVE_END};
	cursor->steps_owed -= !may_descend;

	/* Only a test of the first column can end the search here. */
	if (direction > 0 &&
		(keys->ntests == 0 || (!may_descend && keys->tests[0].column > 0)))
		return move;
	length = edge_of(trie, direction, &edge.row);
	if (length == 0)
		return move;

	common = search_continue(&cursor->search, &edge.row, length, direction,
							 &cursor->target);
	if (common == SEARCH_OVER)
		return (Move){MOVE_END};
	if (may_descend &&
		(common == 0 ||
		 (common > 0 && trie->tiers[common - 1].nnodes <= FEW_PREFIXES)))
	{
		keep_target(cursor, common);
		move.kind = MOVE_SEEK;
	}
	else if (direction < 0)
	{
		probe_from_row(&cursor->target, &edge.row, length, PROBE_BEFORE);
		keep_target(cursor, length);
	}
	return move;
}

/* The more descents end where a step would have, the longer we go without. */
static void
adjust_backoff(Cursor *cursor, bool was_wasted)
{
	cursor->steps_owed = was_wasted ? cursor->backoff : 0;
	cursor->backoff = was_wasted ? Min(2 * cursor->backoff + 1, MAX_BACKOFF)
								 : cursor->backoff / 2;
}

/*
 * Share-lock and open the leaf that a move leads to.  A step may become a seek.
 */
static Buffer
lock_destination(Cursor *cursor, Move *move, int direction, Trie *trie,
				 int *position)
{
	const KbTree *tree = cursor->tree;

	if (move->kind == MOVE_STEP)
	{
		Buffer buffer =
			kb_lock_live(tree, move->to, BUFFER_LOCK_SHARE, NULL, trie);

		require_rule(BufferIsValid(buffer) && trie->level == 0,
					 tree->store.index, move->from,
					 "a leaf's links must lead to leaves");
		if (direction > 0 ||
			(trie->block == move->to && trie->right == move->from))
			return buffer;
		UnlockReleaseBuffer(buffer);
		move->kind = MOVE_SEEK;
	}
	compat_count_search(cursor->scan);
	return kb_descend(tree, &cursor->target, 0, BUFFER_LOCK_SHARE, trie,
					  move->kind == MOVE_START && direction > 0 ? NULL
																: position);
}

/* As item_tid for each match, but reads the tier of TIDs only once. */
static void
read_tids(const Trie *trie, const Matches *matches, ItemPointerData *tids)
{
	const Tier *tier = &trie->tiers[trie->tree->nkeys];
	const char *codes = trie->page + tier->codes;
	uint64 base = (uint64) tier->base - tier_first_value_code(tier);
	int bits = 8 * tier->width;

	for (int i = 0, count = matches->count; i < count; i++)
	{
		int item = matches->items[i];

		tids[i] = unlikely(item & ITEM_IN_TAIL)
					  ? item_tid(trie, item)
					  : tid_from_datum(trie->tree, trie->block,
									   base + unpack_code(codes, bits, item));
	}
}

/* Copy a leaf whose matches are in the batch, and release it. */
static void
fill_batch(Batch *batch, const Trie *leaf, Buffer buffer)
{
	const PageHeaderData *header = (const PageHeaderData *) leaf->page;
	Trie *trie = &batch->trie;

	Assert(buffer_is_locked(buffer));
	Assert(batch->matches.count > 0);
	memcpy(batch->page.data, leaf->page, header->pd_lower);
	memcpy(batch->page.data + header->pd_upper, leaf->page + header->pd_upper,
		   BLCKSZ - header->pd_upper);
	UnlockReleaseBuffer(buffer);

	*trie = *leaf;
	trie->page = batch->page.data;
	trie->head = trie_head(batch->page.data);
	trie->tiers = (const Tier *) (trie->page + TRIE_TIERS_START);
	batch->screened = false;
	batch->ndead = 0;
	read_tids(trie, &batch->matches, batch->tids);
}

/* Make a move, and go on from there to the first leaf that has matches. */
static bool
move_to_matches(Cursor *cursor, Move move, Batch *into, int direction)
{
	Matches *matches = &into->matches;
	CycleGuard guard = {0};

	while (move.kind != MOVE_END)
	{
		Trie trie;
		int position = 0;
		Buffer buffer =
			lock_destination(cursor, &move, direction, &trie, &position);
		Place place = move.kind == MOVE_SEEK
						  ? trie_place(&trie, &cursor->target, position)
						  : (Place){-1, -1};
		int nbefore;

		compat_test_old_snapshot(cursor->scan->xs_snapshot,
								 cursor->scan->indexRelation, buffer);
		if (cursor->locks_leaves)
			PredicateLockPage(cursor->scan->indexRelation, trie.block,
							  cursor->scan->xs_snapshot);
		if (move.kind == MOVE_SEEK)
			adjust_backoff(cursor,
						   trie.block == move.to || trie.block == move.from);
		filter_leaf(&cursor->search, &trie, matches);
		nbefore = move.kind == MOVE_SEEK ? matches_before(matches, place)
				  : direction > 0		 ? 0
										 : matches->count;
		if (direction > 0 ? nbefore < matches->count : nbefore > 0)
		{
			fill_batch(into, &trie, buffer);
			cursor->batch = into;
			cursor->item = nbefore - (direction < 0);
			return true;
		}

		/* A target before the page's first row stays the better bound. */
		if (direction < 0 && place.row + place.tail == 0 &&
			!matches->none_before)
			move = step_from(&trie, direction);
		else
			move = plan_move(cursor, &trie, matches, direction);
		UnlockReleaseBuffer(buffer);
		cycle_guard_step(&guard, cursor->tree, trie.block);
	}
	return false;
}

/* Go on to the first slice of a parallel scan that is left and has matches. */
static bool
move_to_next_slice(Cursor *cursor, Batch *into, int direction)
{
	CycleGuard guard = {0};

	if (cursor->slice == NULL)
		cursor->slice = slice_create(cursor->scan, cursor->tree,
									 &cursor->search, &cursor->target);
	while (slice_take_next(cursor->slice, direction))
	{
		if (move_to_matches(cursor, (Move){MOVE_START}, into, direction))
			return true;
		cycle_guard_step(&guard, cursor->tree, KB_ROOT_BLOCK);
	}
	return false;
}

/*
 * Go to the first match in a direction.  Fills the batch and makes it the
 * current one, or returns false if there is no match.  Share-locks one page at
 * a time, and keeps none.
 */
bool
cursor_start(Cursor *cursor, Batch *into, int direction)
{
	if (cursor->search.keys.impossible)
		return false;
	cursor->steps_owed = cursor->backoff = 0;
	if (cursor->scan->parallel_scan)
		return move_to_next_slice(cursor, into, direction);
	search_start(&cursor->search, direction, &cursor->target);
	return move_to_matches(cursor, (Move){MOVE_START}, into, direction);
}

/*
 * Likewise for the first match beyond the current batch.  The batch to fill may
 * be the current one.
 */
bool
cursor_next_batch(Cursor *cursor, Batch *into, int direction)
{
	const Batch *batch = cursor->batch;

	return move_to_matches(
			   cursor,
			   plan_move(cursor, &batch->trie, &batch->matches, direction),
			   into, direction) ||
		   (cursor->scan->parallel_scan &&
			move_to_next_slice(cursor, into, direction));
}

/* Likewise for the first match beyond the target that cursor_skip has set. */
bool
cursor_seek(Cursor *cursor, Batch *into, int direction)
{
	Assert(cursor->scan->parallel_scan == NULL);
	return move_to_matches(cursor, (Move){MOVE_SEEK}, into, direction);
}

/*
 * Move to the batch's last match that has the current one's first columns.  If
 * such rows may go on beyond this leaf, returns false and sets the target past
 * them.  Reads no page.
 */
bool
cursor_skip(Cursor *cursor, int ncolumns, int direction)
{
	const Batch *batch = cursor->batch;
	RowSpace space;
	Place place;

	Assert(ncolumns > 0 && ncolumns <= cursor->tree->nkeys);
	Assert(cursor->item >= 0 && cursor->item < batch->matches.count);
	item_row(&batch->trie, batch->matches.items[cursor->item], &space.row);
	probe_from_row(&cursor->target, &space.row, ncolumns,
				   direction > 0 ? PROBE_AFTER : PROBE_BEFORE);
	place = trie_place(&batch->trie, &cursor->target,
					   trie_locate(&batch->trie, &cursor->target));
	if (direction > 0)
		cursor->item =
			Max(cursor->item, matches_before(&batch->matches, place) - 1);
	else
		cursor->item =
			Min(cursor->item, matches_before(&batch->matches, place));
	if (direction > 0 ? place.row <= batch->trie.nrows
					  : place.row + place.tail > 0)
		return true;
	keep_target(cursor, ncolumns);
	return false;
}
