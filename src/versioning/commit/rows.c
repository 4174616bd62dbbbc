/*
 * rows.c
 *	  Rows of a table or partition, as values of the stored columns.
 */
#include "postgres.h"

#include "access/table.h"
#include "access/tableam.h"
#include "executor/executor.h"
#include "optimizer/optimizer.h"
#include "rewrite/rewriteHandler.h"
#include "utils/datum.h"
#include "utils/lsyscache.h"

#include "core/compat.h"
#include "versioning/commit/commit.h"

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

/* The caller has become the table's owner. */
RowSource *
row_source_open(Oid relid, const Layout *layout)
{
	RowSource *source = palloc0(sizeof(RowSource));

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

/* The row in the source's slot. */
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

void
row_source_close(RowSource *source)
{
	if (source->context != NULL)
		FreeExprContext(source->context, true);
	ExecDropSingleTupleTableSlot(source->slot);
	table_close(source->relation, NoLock);
}

/* By their bytes: some types have no equality, and 1.0 is not 1.00. */
bool
same_value(const FormData_pg_attribute *attribute, Datum left, bool left_null,
		   Datum right, bool right_null)
{
	if (left_null || right_null)
		return left_null == right_null;
	return datum_image_eq(left, right, attribute->attbyval, attribute->attlen);
}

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

/* NOT NULL sees to this, unless the catalog was changed behind our back. */
void
require_key_value(const Versioned *versioned, bool is_null)
{
	if (is_null)
		ereport(ERROR, errcode(ERRCODE_NOT_NULL_VIOLATION),
				errmsg("the key of versioned table \"%s\" cannot be null",
					   get_rel_name(versioned->table)));
}
