/*
 * advise.c
 *	  The SQL function mvbt.advise, and the list of what it has to say.
 */
#include "postgres.h"

#include "catalog/index.h"
#include "catalog/partition.h"
#include "executor/executor.h"
#include "funcapi.h"
#include "nodes/extensible.h"
#include "tcop/tcopprot.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "advice/internal.h"
#include "core/compat.h"
#include "nodes/aggregate/aggregate.h"

typedef struct Remark
{
	Oid table;
	Oid index;			   /* that exists, or InvalidOid */
	const char *text;	   /* of such an index: its obstacle, or NULL */
	const char *statement; /* or NULL */
} Remark;

typedef struct Advice
{
	MemoryContext context;
	List *remarks;
} Advice;

static Advice *current = NULL;

/* Is mvbt.advise planning a query? */
bool
is_advising(void)
{
	return current != NULL;
}

static bool
same_text(const char *a, const char *b)
{
	return a == NULL || b == NULL ? a == b : strcmp(a, b) == 0;
}

/* An index can serve the query if it can serve any of its table's scans. */
static void
add_remark(Remark remark)
{
	MemoryContext caller = MemoryContextSwitchTo(current->context);
	Remark *kept = NULL;
	ListCell *cell;

	foreach(cell, current->remarks)
	{
		Remark *other = lfirst(cell);

		if (other->table == remark.table && other->index == remark.index &&
			(OidIsValid(remark.index) ||
			 (same_text(other->text, remark.text) &&
			  same_text(other->statement, remark.statement))))
			kept = other;
	}
	if (kept == NULL)
		current->remarks =
			lappend(current->remarks, kept = palloc(sizeof(Remark)));
	else if (kept->text == NULL)
		remark.text = NULL;
	*kept = (Remark){remark.table, remark.index,
					 remark.text ? pstrdup(remark.text) : NULL,
					 remark.statement ? pstrdup(remark.statement) : NULL};
	MemoryContextSwitchTo(caller);
}

/* Notes why an index of ours can't serve a scan; NULL if it can. */
void
say_of_index(Oid index, const char *obstacle)
{
	add_remark((Remark){IndexGetRelation(index, false), index, obstacle});
}

/* Notes a sentence that is about no index in particular. */
void
say_of_table(const Table *table, const char *advice)
{
	add_remark((Remark){table->oid, InvalidOid, advice});
}

/* Notes an index to create.  The definition is what follows USING. */
void
propose_index(const Table *table, const char *definition, const char *benefit)
{
	add_remark((Remark){
		table->oid, InvalidOid, benefit,
		psprintf("CREATE INDEX ON %s USING %s",
				 quote_qualified_identifier(
					 get_namespace_name_or_temp(get_rel_namespace(table->oid)),
					 get_rel_name(table->oid)),
				 definition)});
}

static List *
children_of(Plan *plan)
{
	switch (nodeTag(plan))
	{
		case T_Append:
			return ((Append *) plan)->appendplans;
		case T_MergeAppend:
			return ((MergeAppend *) plan)->mergeplans;
		case T_BitmapAnd:
			return ((BitmapAnd *) plan)->bitmapplans;
		case T_BitmapOr:
			return ((BitmapOr *) plan)->bitmapplans;
		case T_SubqueryScan:
			return list_make1(((SubqueryScan *) plan)->subplan);
		case T_CustomScan:
			return ((CustomScan *) plan)->custom_plans;
		default:
			return NIL;
	}
}

/* The indexes that some plans read, and the partitioned ones above those */
static List *
indexes_in(List *plans)
{
	List *found = NIL;
	ListCell *cell;

	foreach(cell, plans)
	{
		Plan *plan = lfirst(cell);
		Oid index;

		if (plan == NULL)
			continue;
		index = IsA(plan, IndexScan)	   ? ((IndexScan *) plan)->indexid
				: IsA(plan, IndexOnlyScan) ? ((IndexOnlyScan *) plan)->indexid
				: IsA(plan, BitmapIndexScan)
					? ((BitmapIndexScan *) plan)->indexid
					: aggregate_index_of(plan);
		if (OidIsValid(index) && get_rel_relispartition(index))
			found = list_concat(found, get_partition_ancestors(index));
		found = list_concat(
			lappend_oid(found, index),
			indexes_in(list_concat(list_make2(plan->lefttree, plan->righttree),
								   children_of(plan))));
	}
	return found;
}

static const char *
sentence_of(const Remark *remark, List *used)
{
	const char *name;

	if (!OidIsValid(remark->index))
		return remark->text;
	name = quote_identifier(get_rel_name(remark->index));
	if (list_member_oid(used, remark->index))
		return psprintf("The query uses the index %s.", name);
	if (remark->text != NULL)
		return psprintf("The index %s can't serve the query: %s.", name,
						remark->text);
	return psprintf(
		"The index %s could serve the query, but the planner expects another plan to be cheaper.",
		name);
}

static void
put_row(ReturnSetInfo *result, Oid table, const char *advice,
		const char *statement)
{
	Datum values[] = {ObjectIdGetDatum(table), CStringGetTextDatum(advice),
					  CStringGetTextDatum(statement != NULL ? statement : "")};
	bool nulls[] = {!OidIsValid(table), false, statement == NULL};

	tuplestore_putvalues(result->setResult, result->setDesc, values, nulls);
}

/* Plans a query, with the rights that EXPLAIN would need, and reports on it. */
static void
report_on(Query *query, const char *sql, ReturnSetInfo *result)
{
	Advice advice = {CurrentMemoryContext};
	Advice *outer = current;
	PlannedStmt *plan;
	List *used;
	ListCell *cell;

	PG_TRY();
	{
		current = &advice;
		plan = pg_plan_query(query, sql, CURSOR_OPT_PARALLEL_OK, NULL);
	}
	PG_FINALLY();
	{
		current = outer;
	}
	PG_END_TRY();
	compat_check_rights(plan);

	/* Planning may have run functions, whose queries are not ours. */
	used = indexes_in(lappend(list_copy(plan->subplans), plan->planTree));
	foreach(cell, advice.remarks)
	{
		const Remark *remark = lfirst(cell);

		if (list_member_oid(plan->relationOids, remark->table))
			put_row(result, remark->table, sentence_of(remark, used),
					remark->statement);
	}
}

static void
refuse_statement(void)
{
	ereport(
		ERROR,
		(errcode(ERRCODE_INVALID_PARAMETER_VALUE),
		 errmsg("mvbt.advise takes exactly one query"),
		 errhint(
			 "Give it one SELECT, INSERT, UPDATE, DELETE or MERGE, without EXPLAIN.")));
}

/* An error's position is in the query, not in the call. */
static void
locate_error(void *sql)
{
	int position = geterrposition();

	if (position <= 0)
		return;
	errposition(0);
	internalerrposition(position);
	internalerrquery(sql);
}

/* mvbt.advise */
PG_FUNCTION_INFO_V1(advise_query);
Datum
advise_query(PG_FUNCTION_ARGS)
{
	ReturnSetInfo *result = (ReturnSetInfo *) fcinfo->resultinfo;
	char *sql = text_to_cstring(PG_GETARG_TEXT_PP(0));
	ErrorContextCallback context = {error_context_stack, locate_error, sql};
	Oid *types = NULL;
	int ntypes = 0;
	List *statements;
	ListCell *cell;

	InitMaterializedSRF(fcinfo, 0);
	error_context_stack = &context;
	statements = pg_parse_query(sql);
	if (list_length(statements) != 1)
		refuse_statement();
	statements = pg_analyze_and_rewrite_varparams(linitial(statements), sql,
												  &types, &ntypes, NULL);
	foreach(cell, statements)
	{
		if (lfirst_node(Query, cell)->commandType == CMD_UTILITY)
			refuse_statement();
		report_on(lfirst(cell), sql, result);
	}
	error_context_stack = context.previous;
	if (tuplestore_tuple_count(result->setResult) == 0)
		put_row(
			result, InvalidOid,
			"None of our indexes is proposed: the query has no condition that shows a period, and wants no first row of each group.  If the table has a period, an sbtree on it may still serve aggregates.",
			NULL);
	return (Datum) 0;
}
