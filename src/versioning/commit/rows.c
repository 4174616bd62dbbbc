/*
 * rows.c
 *	  Reading and comparing rows, as values of the columns that a history
 *	  stores.
 */
#include "postgres.h"

#include "access/table.h"
#include "access/tableam.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "optimizer/optimizer.h"
#include "rewrite/rewriteHandler.h"
#include "utils/datum.h"
#include "utils/lsyscache.h"

#include "core/compat.h"
#include "versioning/commit/commit.h"

/* Room for one row. */
RowValues
new_row_values(const Layout *layout)
{
	return (RowValues){palloc0(sizeof(Datum) * layout->count),
					   palloc0(sizeof(bool) * layout->count)};
}

/* A virtual column is not in the heap.  The history stores its value. */
static void
prepare_virtual_column(RowSource *source, int column)
{
	Expr *expression = (Expr *) build_column_default(source->relation,
													 source->positions[column]);

	if (source->computed == NULL)
	{
		use_safe_search_path();
		source->computed = palloc0(sizeof(ExprState *) * source->layout->count);
		source->context = CreateStandaloneExprContext();
		source->context->ecxt_scantuple = source->slot;
	}
	source->computed[column] =
		ExecInitExpr(expression_planner(expression), NULL);
}

/*
 * Opens and locks a table or partition.  The caller fetches rows into the
 * source's slot.  It acts as the table's owner, as after history_open(), since
 * a virtual column's expression is the owner's code.
 */
RowSource *
row_source_open(Oid relid, const Layout *layout)
{
	RowSource *source = palloc0(sizeof(RowSource));

	Assert(InSecurityRestrictedOperation());
	source->relation = table_open(relid, AccessShareLock);
	if (source->relation->rd_tableam != GetHeapamTableAmRoutine())
		elog(ERROR, "\"%s\" is not a heap",
			 RelationGetRelationName(source->relation));
	source->slot = table_slot_create(source->relation, NULL);
	source->layout = layout;
	source->positions = layout_positions(layout, source->relation);
	source->row = new_row_values(layout);
	for (int i = 0; i < layout->count; i++)
		if (compat_is_virtual(&layout->columns[i].attribute))
			prepare_virtual_column(source, i);
	return source;
}

/* The values of the row in the source's slot.  They last until the next. */
const RowValues *
row_source_read(RowSource *source)
{
	RowValues *row = &source->row;

	slot_getallattrs(source->slot);
	if (source->context != NULL)
		ResetExprContext(source->context);
	for (int i = 0; i < source->layout->count; i++)
	{
		if (source->computed != NULL && source->computed[i] != NULL)
			row->values[i] = ExecEvalExprSwitchContext(
				source->computed[i], source->context, &row->nulls[i]);
		else
		{
			row->values[i] = source->slot->tts_values[source->positions[i] - 1];
			row->nulls[i] = source->slot->tts_isnull[source->positions[i] - 1];
		}
	}
	return row;
}

/* Closes the relation, and keeps its lock. */
void
row_source_close(RowSource *source)
{
	if (source->context != NULL)
		FreeExprContext(source->context, true);
	ExecDropSingleTupleTableSlot(source->slot);
	table_close(source->relation, NoLock);
}

/*
 * Whether two values have the same bytes, or are both null.  Some types have no
 * equality, and 1.0 is not 1.00.
 */
bool
same_value(const FormData_pg_attribute *attribute, Datum left, bool left_null,
		   Datum right, bool right_null)
{
	if (left_null || right_null)
		return left_null == right_null;
	return datum_image_eq(left, right, attribute->attbyval, attribute->attlen);
}

/* Whether two rows are the same in all columns that are not ignored. */
bool
same_version(const Layout *layout, const RowValues *left,
			 const RowValues *right)
{
	for (int i = 0; i < layout->count; i++)
		if (!layout->columns[i].ignored &&
			!same_value(&layout->columns[i].attribute, left->values[i],
						left->nulls[i], right->values[i], right->nulls[i]))
			return false;
	return true;
}

/*
 * Fails for a null in a key.  NOT NULL sees to that, unless the catalog was
 * changed behind our back.
 */
void
require_key_value(const Versioned *versioned, bool is_null)
{
	if (is_null)
		ereport(ERROR, errcode(ERRCODE_NOT_NULL_VIOLATION),
				errmsg("the key of versioned table \"%s\" cannot be null",
					   get_rel_name(versioned->table)));
}
