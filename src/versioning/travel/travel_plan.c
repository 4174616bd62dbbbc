/*
 * travel_plan.c
 *	  Time travel: putting histories in the place of tables.
 *
 * The planner gets a query with its views expanded and its row policies
 * attached.  Each versioned table in it becomes a subquery on the history, and
 * the policies move along.  Tables within policies stay as they are: else a
 * member who was removed could go back and read.
 */
#include "postgres.h"

#include "access/sysattr.h"
#include "access/table.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/planner.h"
#include "rewrite/rewriteManip.h"
#include "utils/lsyscache.h"
#include "utils/typcache.h"

#include "core/compat.h"
#include "versioning/commit/commit.h"
#include "versioning/read/read.h"
#include "versioning/rights/rights.h"
#include "versioning/travel/travel.h"

typedef struct Journey
{
	bool sees_past;
	TimestampTz time;
	bool must_be_serial;
} Journey;

static planner_hook_type previous_planner_hook;

static Expr *
constant(Oid type, Datum value)
{
	return (Expr *) makeConst(type, -1, InvalidOid, get_typlen(type), value,
							  false, true);
}

static Expr *
period_column(Oid history, const char *name)
{
	return (Expr *) makeVar(1, require_column(history, name, TIMESTAMPTZOID),
							TIMESTAMPTZOID, -1, InvalidOid, 0);
}

static Expr *
compare_times(Expr *column, int16 strategy, Expr *time)
{
	Oid family =
		lookup_type_cache(TIMESTAMPTZOID, TYPECACHE_BTREE_OPFAMILY)->btree_opf;

	return make_opclause(
		get_opfamily_member(family, TIMESTAMPTZOID, TIMESTAMPTZOID, strategy),
		BOOLOID, false, column, copyObject(time), InvalidOid, InvalidOid);
}

/* The conditions of the table's _as_of function. */
static List *
alive_at(const Versioned *versioned, TimestampTz at)
{
	Oid history = versioned->history;
	Expr *time = constant(TIMESTAMPTZOID, TimestampTzGetDatum(at));
	NullTest *is_open = makeNode(NullTest);
	Expr *is_complete = completeness_call(
		"require_history", BOOLOID,
		list_make4(constant(REGCLASSOID, ObjectIdGetDatum(versioned->table)),
				   constant(REGCLASSOID, ObjectIdGetDatum(history)),
				   copyObject(time), copyObject(time)));

	is_open->arg = period_column(history, "sys_to");
	is_open->nulltesttype = IS_NULL;
	is_open->location = -1;
	return list_make3(
		is_complete,
		compare_times(period_column(history, "sys_from"),
					  BTLessEqualStrategyNumber, time),
		make_orclause(list_make2(compare_times(period_column(history, "sys_to"),
											   BTGreaterStrategyNumber, time),
								 is_open)));
}

/* Dropped columns keep their places; they and omitted ones are null. */
static List *
columns_from_history(const Versioned *versioned, Relation table, List **names)
{
	List *targets = NIL;

	for (int i = 0; i < RelationGetNumberOfAttributes(table); i++)
	{
		Form_pg_attribute column = TupleDescAttr(RelationGetDescr(table), i);
		char *name =
			pstrdup(column->attisdropped ? "" : NameStr(column->attname));
		Node *value;

		if (column->attisdropped)
			value = (Node *) makeNullConst(INT4OID, -1, InvalidOid);
		else if (has_name(versioned->omit, name))
			value = (Node *) makeNullConst(column->atttypid, column->atttypmod,
										   column->attcollation);
		else
			value = (Node *) makeVar(
				1, require_column(versioned->history, name, column->atttypid),
				column->atttypid, column->atttypmod, column->attcollation, 0);
		targets = lappend(
			targets,
			makeTargetEntry((Expr *) value, (AttrNumber) (i + 1), name, false));
		*names = lappend(*names, makeString(name));
	}
	return targets;
}

/* A partition's past is the part of the history within today's bounds. */
static List *
within_partition(const Versioned *versioned, Oid part)
{
	Node *bounds = partition_bounds(part, versioned->table);
	Relation table;

	if (bounds == NULL)
		return NIL;
	table = table_open(versioned->table, AccessShareLock);
	bounds = map_to_history(bounds, 1, table, versioned->history, 1);
	table_close(table, NoLock);
	return list_make1(bounds);
}

/* A subquery for the range table entry of a versioned table or partition. */
static RangeTblEntry *
past_of(const Versioned *versioned, const RangeTblEntry *present, int varno,
		Oid role, TimestampTz time)
{
	Relation table = table_open(present->relid, AccessShareLock);
	Relation history = table_open(versioned->history, AccessShareLock);
	Query *query = select_from(history, role);
	RangeTblEntry *scan = linitial(query->rtable);
	RangeTblEntry *past = makeNode(RangeTblEntry);
	List *names = NIL;

	query->targetList = columns_from_history(versioned, table, &names);
	query->jointree->quals = (Node *) make_andclause(
		list_concat(alive_at(versioned, time),
					within_partition(versioned, present->relid)));
	scan->tablesample = present->tablesample;
	scan->securityQuals = (List *) map_to_history(
		(Node *) present->securityQuals, varno, table, versioned->history, 1);
	query->hasSubLinks = checkExprHasSubLink((Node *) scan->securityQuals);
	IncrementVarSublevelsUp((Node *) scan->tablesample, 1, 0);

	past->rtekind = RTE_SUBQUERY;
	past->subquery = query;
	past->eref = makeAlias(present->eref->aliasname, names);
	past->lateral = present->tablesample != NULL;
	past->inFromCl = true;
	table_close(history, NoLock);
	table_close(table, NoLock);
	return past;
}

static void
refuse_system_columns(Oid table, const Bitmapset *columns)
{
	int first = bms_next_member(columns, -1);

	if (first >= 0 && first + FirstLowInvalidHeapAttributeNumber < 0)
		ereport(
			ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			errmsg(
				"cannot read system columns of table \"%s\" while travelling in time",
				get_rel_name(table)));
}

/* The table's entry stays at the end, for its rights to be checked. */
static void
swap_table(Query *query, int varno, const Journey *journey)
{
	RangeTblEntry *entry = list_nth(query->rtable, varno - 1);
	Versioned *versioned;
	RightsNeeded *rights;

	/* A query that writes or locks the table will be refused. */
	if (entry->rtekind != RTE_RELATION ||
		entry->rellockmode != AccessShareLock ||
		(entry->relkind != RELKIND_RELATION &&
		 !(entry->relkind == RELKIND_PARTITIONED_TABLE && entry->inh)) ||
		(versioned = versioned_root(entry->relid)) == NULL)
		return;
	note_versioned_plan(journey->sees_past);
	if (!journey->sees_past)
		return;

	rights = compat_rights_needed(query, entry);
	refuse_system_columns(entry->relid, rights->selectedCols);
	lfirst(list_nth_cell(query->rtable, varno - 1)) =
		past_of(versioned, entry, varno, rights->checkAsUser, journey->time);
	entry->securityQuals = NIL;
	entry->tablesample = NULL;
	query->rtable = lappend(query->rtable, entry);
}

static bool swap_tables(Node *node, void *journey);

static void
swap_in_query(Query *query, Journey *journey)
{
	List *checks = query->withCheckOptions;
	List *policies = NIL;
	int count = list_length(query->rtable);
	ListCell *cell;

	/* The walker would enter the policies, so they are put aside meanwhile. */
	foreach(cell, query->rtable)
	{
		RangeTblEntry *entry = lfirst(cell);

		policies = lappend(policies, entry->securityQuals);
		entry->securityQuals = NIL;
	}
	query->withCheckOptions = NIL;
	journey->must_be_serial |= keep_functions_in_present((Node *) policies);
	journey->must_be_serial |= keep_functions_in_present((Node *) checks);
	query_tree_walker(query, swap_tables, journey, 0);
	query->withCheckOptions = checks;

	for (int i = 0; i < count; i++)
	{
		list_nth_node(RangeTblEntry, query->rtable, i)->securityQuals =
			list_nth(policies, i);
		swap_table(query, i + 1, journey);
	}
}

static bool
swap_tables(Node *node, void *journey)
{
	if (node == NULL)
		return false;
	if (!IsA(node, Query))
		return expression_tree_walker(node, swap_tables, journey);
	swap_in_query((Query *) node, journey);
	return false;
}

static PlannedStmt *
plan_query(Query *query, const char *text, int options,
		   ParamListInfo parameters)
{
	if (is_travelling())
	{
		Journey journey = {0};

		journey.sees_past = sees_past(&journey.time);
		swap_in_query(query, &journey);

		/* Parallel workers know only the time, not when to disregard it. */
		if (journey.must_be_serial || !journey.sees_past)
			options &= ~CURSOR_OPT_PARALLEL_OK;
	}
	return (previous_planner_hook ? previous_planner_hook : standard_planner)(
		query, text, options, parameters);
}

void
travel_plan_init(void)
{
	previous_planner_hook = planner_hook;
	planner_hook = plan_query;
}
