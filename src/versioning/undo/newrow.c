/*
 * newrow.c
 *	  Making the row that undo inserts, or updates a row to.
 *
 * It is built in the slot rel->new.  The history gives the columns that it has
 * a past of.  The others come from the present row, or else from their
 * defaults, and BEFORE triggers may set some of them.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "executor/nodeModifyTable.h"
#include "rewrite/rewriteHandler.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "versioning/undo/relations.h"

/*
 * Makes "to" a virtual tuple with the values of "from", which it shares.  Its
 * columns can then be changed in place.
 */
void
copy_values(TupleTableSlot *to, TupleTableSlot *from)
{
	int count = from->tts_tupleDescriptor->natts;

	slot_getallattrs(from);
	ExecClearTuple(to);
	memcpy(to->tts_values, from->tts_values, sizeof(Datum) * count);
	memcpy(to->tts_isnull, from->tts_isnull, count);
	ExecStoreVirtualTuple(to);
}

/* Gives a column of part->new its wanted value. */
static void
put_back(const Target *target, OpenRelation *rel, const RowValues *row,
		 int column)
{
	const FormData_pg_attribute *attribute =
		&target->layout->columns[column].attribute;

	if (row->nulls[column] && target->has_lost_values[column])
		ereport(
			ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg("cannot put back a value of column \"%s\" of table \"%s\"",
				   NameStr(attribute->attname),
				   get_rel_name(target->versioned->table)),
			errdetail(
				"The history has NULL, which may stand for a value that a change of type could not convert."));
	if (row->nulls[column] &&
		get_typtype(attribute->atttypid) == TYPTYPE_DOMAIN)
		domain_check((Datum) 0, true, attribute->atttypid, NULL, NULL);
	rel->new->tts_values[rel->positions[column] - 1] = row->values[column];
	rel->new->tts_isnull[rel->positions[column] - 1] = row->nulls[column];
}

/* The defaults of the columns that have no past, as the table has them. */
static void
prepare_defaults(OpenTarget *table, OpenRelation *rel)
{
	const Target *target = table->target;
	TupleDesc descriptor = RelationGetDescr(rel->relation);
	Relation root = table->root->relation;
	MemoryContext caller = MemoryContextSwitchTo(table->memory);
	List *known = NIL;

	for (int i = 0; i < target->layout->count; i++)
		if (!target->is_new[i])
			known = lappend_int(known, rel->positions[i] - 1);
	rel->defaults = palloc0(sizeof(ExprState *) * descriptor->natts);
	for (int i = 0; i < descriptor->natts; i++)
	{
		Form_pg_attribute attribute = TupleDescAttr(descriptor, i);
		Node *value;

		if (attribute->attisdropped || attribute->attgenerated != '\0' ||
			list_member_int(known, i))
			continue;
		value =
			build_column_default(root, get_attnum(RelationGetRelid(root),
												  NameStr(attribute->attname)));
		if (value != NULL)
			rel->defaults[i] = ExecPrepareExpr((Expr *) value, rel->state);
		else if (get_typtype(attribute->atttypid) == TYPTYPE_DOMAIN)
			domain_check((Datum) 0, true, attribute->atttypid, NULL, NULL);
	}
	MemoryContextSwitchTo(caller);
}

/*
 * Makes rel->new of the wanted values, and of defaults for the columns that
 * have no past.  Fails if a value may have been lost in a change of type.
 */
void
make_inserted_row(OpenTarget *table, OpenRelation *rel, const RowValues *row)
{
	const Target *target = table->target;
	TupleTableSlot *new = ExecStoreAllNullTuple(rel->new);

	if (rel->defaults == NULL)
		prepare_defaults(table, rel);
	for (int i = 0; i < new->tts_tupleDescriptor->natts; i++)
		if (rel->defaults[i] != NULL)
			new->tts_values[i] = ExecEvalExprSwitchContext(
				rel->defaults[i], GetPerTupleExprContext(rel->state),
				&new->tts_isnull[i]);
	for (int i = 0; i < target->layout->count; i++)
		if (!target->is_new[i] &&
			target->layout->columns[i].attribute.attgenerated == '\0')
			put_back(target, rel, row, i);
}

/*
 * Makes rel->new of rel->old and the wanted values, and returns the columns
 * that differ, as for updatedCols.  If a trigger has changed the row since it
 * was planned ("was_changed"), its ignored columns are newer than the plan's,
 * and stay.
 */
Bitmapset *
make_updated_row(const Target *target, OpenRelation *rel, const RowValues *row,
				 bool was_changed)
{
	Bitmapset *changed = NULL;

	copy_values(rel->new, rel->old);
	for (int i = 0; i < target->layout->count; i++)
	{
		const Column *column = &target->layout->columns[i];
		int at = rel->positions[i] - 1;

		if (column->attribute.attgenerated != '\0' ||
			(column->ignored && was_changed) ||
			same_value(&column->attribute, row->values[i], row->nulls[i],
					   rel->old->tts_values[at], rel->old->tts_isnull[at]))
			continue;
		put_back(target, rel, row, i);
		changed = bms_add_member(changed, column_bit(at + 1));
	}
	return changed;
}

/*
 * Copies to rel->new, from the row that BEFORE triggers returned, the columns
 * that they may set.  One that is new, has no default and needs a value is
 * theirs too.
 */
void
accept_trigger_changes(OpenRelation *rel)
{
	TupleDesc descriptor = RelationGetDescr(rel->relation);

	slot_getallattrs(rel->trigger_row);
	for (int i = 0; i < descriptor->natts; i++)
		if (!rel->is_fixed[i] || (rel->new->tts_isnull[i] &&
								  TupleDescAttr(descriptor, i)->attnotnull))
		{
			rel->new->tts_values[i] = rel->trigger_row->tts_values[i];
			rel->new->tts_isnull[i] = rel->trigger_row->tts_isnull[i];
		}
}

/*
 * Computes the generated columns of rel->new, and checks its NOT NULL, CHECK
 * and partition constraints.
 */
void
complete_row(OpenRelation *rel)
{
	TupleConstr *constraints = RelationGetDescr(rel->relation)->constr;

	ExecMaterializeSlot(rel->new);
	rel->new->tts_tableOid = RelationGetRelid(rel->relation);
	if (constraints != NULL && constraints->has_generated_stored)
		ExecComputeStoredGenerated(rel->result, rel->state, rel->new,
								   CMD_INSERT);
	if (constraints != NULL)
		ExecConstraints(rel->result, rel->new, rel->state);
	if (rel->relation->rd_rel->relispartition)
		ExecPartitionCheck(rel->result, rel->new, rel->state, true);
}
