/*
 * source.c
 *	  Finding the index that a function is to read, and checking that it may.
 */
#include "postgres.h"

#include "access/relation.h"
#include "access/table.h"
#include "access/xlog.h"
#include "catalog/index.h"
#include "miscadmin.h"
#include "utils/acl.h"
#include "utils/builtins.h"
#include "utils/guc.h"
#include "utils/lsyscache.h"
#include "utils/rls.h"
#include "utils/snapmgr.h"

#include "core/am/am.h"
#include "sbtree/functions/functions.h"

static int
find_value(const SbIndex *sb, const char *name)
{
	for (int i = 0; i < sb->nvalues; i++)
		if (strcmp(index_column_name(sb->index, sb->first_value + i), name) ==
			0)
			return i;
	return -1;
}

static void
refuse_source(const char *name)
{
	ereport(
		ERROR,
		(errcode(ERRCODE_WRONG_OBJECT_TYPE),
		 errmsg("\"%s\" is neither an sbtree index nor a table that has one",
				name),
		 errhint("Create one, as in CREATE INDEX ON t USING sbtree (period) "
				 "INCLUDE (value), or use mvbt.tsum and its fellows.")));
}

/*
 * Of a table's sbtree indexes, the only one or the only one that would serve.
 * A table stands for all its rows, so a partial index never does.
 */
static Oid
choose_index(Relation heap, Oid range_type, const char *value)
{
	Oid partial = InvalidOid;
	List *whole = NIL;
	List *fitting = NIL;
	ListCell *cell;

	foreach(cell, RelationGetIndexList(heap))
	{
		Relation index = index_open(lfirst_oid(cell), AccessShareLock);
		const SbIndex *sb = is_sbtree(index) && index->rd_index->indisvalid
								? sbtree_open(index)
								: NULL;

		if (sb && RelationGetIndexPredicate(index) != NIL)
			partial = lfirst_oid(cell);
		else if (sb)
		{
			whole = lappend_oid(whole, lfirst_oid(cell));
			if (sb->time.range_type == range_type &&
				(value == NULL || find_value(sb, value) >= 0))
				fitting = lappend_oid(fitting, lfirst_oid(cell));
		}
		index_close(index, AccessShareLock);
	}
	if (whole == NIL && OidIsValid(partial))
		ereport(ERROR,
				(errcode(ERRCODE_WRONG_OBJECT_TYPE),
				 errmsg("table \"%s\" has no sbtree index on all its rows",
						RelationGetRelationName(heap)),
				 errhint("For the rows of the partial index \"%s\", name that "
						 "as the source.",
						 get_rel_name(partial))));
	if (whole == NIL)
		refuse_source(RelationGetRelationName(heap));
	if (list_length(whole) > 1 && list_length(fitting) != 1)
		ereport(
			ERROR,
			(errcode(ERRCODE_AMBIGUOUS_PARAMETER),
			 errmsg("table \"%s\" has several sbtree indexes",
					RelationGetRelationName(heap)),
			 errhint("Name one of them, such as \"%s\", as the source.",
					 get_rel_name(linitial_oid(fitting ? fitting : whole)))));
	return linitial_oid(fitting ? fitting : whole);
}

static void
open_relations(Source *source, Oid oid, Oid range_type, const char *value)
{
	Oid heap = IndexGetRelation(oid, true);
	Relation index;

	if (!OidIsValid(heap) && get_rel_name(oid) == NULL)
		refuse_source(psprintf("%u", oid));
	source->heap =
		relation_open(OidIsValid(heap) ? heap : oid, AccessShareLock);
	index = index_open(
		OidIsValid(heap) ? oid : choose_index(source->heap, range_type, value),
		AccessShareLock);
	if (!is_sbtree(index) ||
		index->rd_index->indrelid != RelationGetRelid(source->heap))
		refuse_source(RelationGetRelationName(index));
	require_usable_index(index);
	source->sb = sbtree_open(index);
}

static int
choose_value(const SbIndex *sb, const char *name)
{
	int column = name ? find_value(sb, name) : sb->nvalues - 1;

	if (name && column < 0)
		ereport(ERROR, (errcode(ERRCODE_UNDEFINED_COLUMN),
						errmsg("index \"%s\" does not include column \"%s\"",
							   RelationGetRelationName(sb->index), name)));
	if (!name && sb->nvalues > 1)
		ereport(ERROR, (errcode(ERRCODE_AMBIGUOUS_COLUMN),
						errmsg("index \"%s\" includes several columns",
							   RelationGetRelationName(sb->index)),
						errhint("Pick one, as in value => %s.",
								quote_literal_cstr(index_column_name(
									sb->index, sb->first_value)))));
	return column;
}

/* The index's columns that the result depends on */
static Bitmapset *
columns_used(const Source *source, bool by_group)
{
	const SbIndex *sb = source->sb;
	Bitmapset *columns =
		bms_add_range(NULL, by_group ? 0 : sb->time.first, sb->first_value - 1);

	for (int i = 0; source->keys && i < source->keys->ntests; i++)
		columns = bms_add_member(columns, source->keys->tests[i].column);
	if (source->column >= 0)
		columns = bms_add_member(columns, sb->first_value + source->column);
	return columns;
}

/* A session that travels in time has its queries read the table's past. */
static bool
is_travelling(void)
{
	const char *time = GetConfigOption("mvbt.travel_time", true, false);

	return time != NULL && time[0] != '\0';
}

/* Would a query of the table see just the rows that the index has for it? */
static bool
index_tells_all(Relation heap, Relation index)
{
	return check_enable_rls(RelationGetRelid(heap), InvalidOid, false) !=
			   RLS_ENABLED &&
		   index->rd_rel->relkind == RELKIND_INDEX &&
		   !heap->rd_rel->relhassubclass && RelationIsPopulated(heap) &&
		   (RelationIsPermanent(heap) || !RecoveryInProgress()) &&
		   !compat_prunes_early() && !is_travelling() &&
		   (!index->rd_index->indcheckxmin ||
			TransactionIdPrecedes(
				HeapTupleHeaderGetXmin(index->rd_indextuple->t_data),
				TransactionXmin));
}

/*
 * Read a function's arguments, lock the table and the index, check the caller's
 * rights, and take a read view.
 *
 * The arguments begin with the source and the time, and end with the value and
 * the groups.  Returns false, with nothing open, if any but those last two is
 * null.
 */
bool
source_open(Source *source, FunctionCallInfo fcinfo, bool by_group)
{
	int last = PG_NARGS() - 1;
	const char *value =
		PG_ARGISNULL(last - 1) ? NULL : NameStr(*PG_GETARG_NAME(last - 1));
	Oid range_type = getBaseType(get_fn_expr_argtype(fcinfo->flinfo, 1));
	Bitmapset *columns;
	const SbIndex *sb;

	for (int i = 0; i < last - 1; i++)
		if (PG_ARGISNULL(i))
			return false;
	open_relations(source, PG_GETARG_OID(0), range_type, value);
	sb = source->sb;
	if (range_type != sb->time.range_type)
		ereport(ERROR, (errcode(ERRCODE_DATATYPE_MISMATCH),
						errmsg("index \"%s\" needs a time of type %s, not %s",
							   RelationGetRelationName(sb->index),
							   format_type_be(sb->time.range_type),
							   format_type_be(range_type))));
	source->during = period_from_range(&sb->time, PG_GETARG_DATUM(1));
	source->column = choose_value(sb, value);
	source->keys =
		PG_ARGISNULL(last) ? NULL : keys_from_json(sb, PG_GETARG_JSONB_P(last));

	columns = columns_used(source, by_group);
	if (!may_select_indexed(RelationGetRelid(source->heap), sb->index, columns))
		aclcheck_error(ACLCHECK_NO_PRIV, OBJECT_TABLE,
					   RelationGetRelationName(source->heap));
	source->view =
		index_tells_all(source->heap, sb->index)
			? read_view_take(sb, source->heap, GetActiveSnapshot(), false)
			: read_view_by_query(sb, source->heap, columns);
	return true;
}

/*
 * Close the relations.  The locks stay until the transaction ends, as a query's
 * do.
 */
void
source_close(Source *source)
{
	index_close(source->sb->index, NoLock);
	relation_close(source->heap, NoLock);
}
