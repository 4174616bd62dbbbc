/*
 * sweep.c
 *	  Laying new values over one key's rows.
 *
 * The input is the table's rows and the "overlays", by key and then by start.
 * An overlay gives some columns values for a period, or deletes.  Neither kind
 * overlaps itself, so at most one of each holds at a time.
 *
 * Their bounds cut time into fragments.  Fragments are collected into "pieces",
 * which are the rows that the table is to have.  A piece may take over one of
 * the old rows, which is then updated or left alone.  Other pieces are
 * inserted, and the rows that none took over are deleted.
 */
#include "postgres.h"

#include "access/table.h"
#include "executor/executor.h"
#include "rewrite/rewriteHandler.h"
#include "utils/datum.h"
#include "utils/memutils.h"

#include "periods/internal.h"

/* A row of the table, or an overlay */
typedef struct Layer
{
	RowValues row;
	Extent extent;
	bool deletes;

	/* For a row of the table */
	Place place;
	bool is_taken;
	bool lives_on; /* some of it is in a piece */
} Layer;

typedef struct Piece
{
	Extent extent;
	RowValues row;
	Layer *owner;	   /* the row that it takes over, or NULL */
	const Layer *last; /* the row behind its last fragment, or NULL */
	bool ends_changed; /* that fragment differs from what was there */
} Piece;

typedef struct Sweep
{
	const Subject *subject;
	SweepMode mode;
	Writes *writes;
	ExprState **defaults; /* by column; NULL for none */
	ExprContext *context;
	int64 overlaid; /* rows of the table */

	/* The present key.  Each of these may be NULL. */
	Cut position;
	Layer *row;
	Layer *overlay;
	Piece *piece;
} Sweep;

static int
compare_cuts(const Sweep *sweep, Cut left, Cut right)
{
	return range_cmp_bounds(sweep->subject->range_type, &left, &right);
}

static bool
same_values(const Subject *subject, const RowValues *left,
			const RowValues *right)
{
	for (int i = 0; i < subject->layout->count; i++)
		if (subject->is_value[i] &&
			!same_value(&subject->layout->columns[i].attribute, left->values[i],
						left->nulls[i], right->values[i], right->nulls[i]))
			return false;
	return true;
}

static void
write_piece(Sweep *sweep)
{
	const Piece *piece = sweep->piece;
	Layer *owner = piece->owner;
	RangeType *range = range_between(sweep->subject->range_type,
									 piece->extent.from, piece->extent.to);
	int from;
	int to;

	if (owner == NULL)
	{
		writes_add(sweep->writes, CHANGE_INSERT, NULL, &piece->row, range);
		return;
	}
	from = compare_cuts(sweep, piece->extent.from, owner->extent.from);
	to = compare_cuts(sweep, piece->extent.to, owner->extent.to);
	owner->place.is_split = from > 0 || to < 0;
	if (from == 0 && to == 0 && sweep->mode == SWEEP_MERGE &&
		same_values(sweep->subject, &piece->row, &owner->row))
		return;
	if (!owner->place.is_split || (from >= 0 && to <= 0))
		writes_add(sweep->writes,
				   from < 0 || to > 0 ? CHANGE_GROW : CHANGE_SHRINK,
				   &owner->place, &piece->row, range);
	else
	{
		/* Among rows that all slide along, no order of updates would do. */
		writes_add(sweep->writes, CHANGE_DELETE, &owner->place, NULL, NULL);
		writes_add(sweep->writes, CHANGE_INSERT, NULL, &piece->row, range);
	}
}

static void
end_piece(Sweep *sweep)
{
	if (sweep->piece != NULL)
		write_piece(sweep);
	sweep->piece = NULL;
}

/* The overlay's values over the row's, or in a gap over the defaults */
static RowValues
overlaid_values(const Sweep *sweep)
{
	const Subject *subject = sweep->subject;
	RowValues result = new_row_values(subject->layout);

	for (int i = 0; i < subject->layout->count; i++)
	{
		const Layer *from = subject->is_given[i] ? sweep->overlay : sweep->row;

		result.nulls[i] = from == NULL || from->row.nulls[i];
		if (from != NULL)
			result.values[i] = from->row.values[i];
		else if (sweep->defaults[i] != NULL)
			result.values[i] = ExecEvalExpr(sweep->defaults[i], sweep->context,
											&result.nulls[i]);
	}
	return result;
}

/* Equal neighbours are joined only where the call changes one of them. */
static bool
goes_on(const Sweep *sweep, const RowValues *row, bool is_changed)
{
	const Piece *piece = sweep->piece;

	return piece != NULL && sweep->mode == SWEEP_MERGE &&
		   compare_cuts(sweep, piece->extent.to, sweep->position) == 0 &&
		   (is_changed || piece->ends_changed || piece->last == sweep->row) &&
		   same_values(sweep->subject, &piece->row, row);
}

/*
 * Adds the time from the position to a cut, in which a row or an overlay holds.
 */
static void
add_fragment(Sweep *sweep, Cut to)
{
	Layer *row = sweep->row;
	bool is_overlaid = sweep->overlay != NULL;
	bool is_changed;
	RowValues values;

	sweep->overlaid += is_overlaid && row != NULL;
	if (is_overlaid && (sweep->overlay->deletes ||
						(row == NULL && sweep->mode == SWEEP_PORTION)))
		return;
	values = is_overlaid ? overlaid_values(sweep) : row->row;
	is_changed =
		row == NULL || !same_values(sweep->subject, &values, &row->row);
	if (!goes_on(sweep, &values, is_changed))
	{
		end_piece(sweep);
		sweep->piece = palloc(sizeof(Piece));
		*sweep->piece = (Piece){{sweep->position}, values};
	}
	sweep->piece->extent.to = to;
	sweep->piece->last = row;
	sweep->piece->ends_changed = is_changed;
	if (row == NULL)
		return;

	/* In SQL:2011 the portion is the old row, and the leftovers are new. */
	row->lives_on = true;
	if (!row->is_taken && sweep->piece->owner == NULL &&
		(is_overlaid || sweep->mode == SWEEP_MERGE))
	{
		row->is_taken = true;
		sweep->piece->owner = row;
	}
}

static void
end_row(Sweep *sweep)
{
	Layer *row = sweep->row;

	sweep->row = NULL;
	if (row->is_taken)
		return;
	row->place.is_split = row->lives_on;
	writes_add(sweep->writes, CHANGE_DELETE, &row->place, NULL, NULL);
}

static Cut
earlier_end(const Sweep *sweep, Cut cut, const Layer *layer)
{
	return layer != NULL && compare_cuts(sweep, layer->extent.to, cut) < 0
			   ? layer->extent.to
			   : cut;
}

static void
advance_to(Sweep *sweep, Cut limit)
{
	while ((sweep->row != NULL || sweep->overlay != NULL) &&
		   compare_cuts(sweep, sweep->position, limit) < 0)
	{
		Cut to = earlier_end(sweep, earlier_end(sweep, limit, sweep->row),
							 sweep->overlay);

		add_fragment(sweep, to);
		sweep->position = to;
		if (sweep->row && compare_cuts(sweep, sweep->row->extent.to, to) == 0)
			end_row(sweep);
		if (sweep->overlay &&
			compare_cuts(sweep, sweep->overlay->extent.to, to) == 0)
			sweep->overlay = NULL;
	}
	sweep->position = limit;
}

static void
end_key(Sweep *sweep)
{
	advance_to(sweep, (Cut){.infinite = true, .lower = false});
	end_piece(sweep);
}

static Layer *
copy_layer(const Subject *subject, const TupleTableSlot *slot)
{
	const Layout *layout = subject->layout;
	const Datum *extra = slot->tts_values + layout->count;
	Layer *layer = palloc0(sizeof(Layer));

	layer->row = new_row_values(layout);
	memcpy(layer->row.nulls, slot->tts_isnull, layout->count);
	for (int i = 0; i < layout->count; i++)
		if (!slot->tts_isnull[i])
			layer->row.values[i] = datumCopy(
				slot->tts_values[i], layout->columns[i].attribute.attbyval,
				layout->columns[i].attribute.attlen);
	layer->extent = extent_of(subject->range_type,
							  DatumGetRangeTypePCopy(extra[SWEPT_RANGE]));
	layer->deletes = DatumGetBool(extra[SWEPT_DELETES]);
	return layer;
}

/* A row that several overlays touch comes once for each. */
static void
add_layer(Sweep *sweep, const TupleTableSlot *slot)
{
	Layer *layer = copy_layer(sweep->subject, slot);
	bool is_row = read_place(sweep->subject, slot, &layer->place);

	advance_to(sweep, layer->extent.from);
	if (!is_row)
		sweep->overlay = layer;
	else if (sweep->row == NULL)
		sweep->row = layer;
	else if (sweep->row->place.leaf != layer->place.leaf ||
			 !ItemPointerEquals(&sweep->row->place.tid, &layer->place.tid))
		ereport(
			ERROR, errcode(ERRCODE_EXCLUSION_VIOLATION),
			errmsg("cannot merge into rows that overlap each other"),
			errhint("Make the table's deferred constraints immediate first."));
}

static ExprState **
prepare_defaults(const Subject *subject, SweepMode mode, EState *state)
{
	const Layout *layout = subject->layout;
	ExprState **defaults = palloc0(sizeof(ExprState *) * layout->count);
	Relation table = table_open(subject->side.table, NoLock);

	for (int i = 0; i < layout->count && mode == SWEEP_MERGE; i++)
		if (subject->is_value[i] && !subject->is_given[i])
			defaults[i] =
				ExecPrepareExpr((Expr *) build_column_default(
									table, layout->columns[i].attribute.attnum),
								state);
	table_close(table, NoLock);
	return defaults;
}

/*
 * Sweeps rows that read_and_lock() has returned, frees them, and makes the
 * writes.  For a portion it returns the number of rows that had some of it, and
 * for a merge the number of writes.
 */
int64
sweep_rows(const Subject *subject, Rows *rows, SweepMode mode)
{
	EState *state = CreateExecutorState();
	Sweep sweep = {subject, mode, writes_begin(subject),
				   prepare_defaults(subject, mode, state),
				   GetPerTupleExprContext(state)};
	MemoryContext caller =
		MemoryContextSwitchTo(GetPerTupleMemoryContext(state));
	int64 written;

	while (next_row(rows))
	{
		if (DatumGetBool(rows->slot->tts_values[subject->layout->count +
												SWEPT_BEGINS_KEY]))
		{
			end_key(&sweep);
			ResetPerTupleExprContext(state);
		}
		add_layer(&sweep, rows->slot);
	}
	end_key(&sweep);
	MemoryContextSwitchTo(caller);
	FreeExecutorState(state);
	end_rows(rows);
	written = writes_make(sweep.writes);
	return mode == SWEEP_MERGE ? written : sweep.overlaid;
}
