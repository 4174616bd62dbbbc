/*
 * past.c
 *	  Making a query read a versioned table as it was at a time.
 *
 * Time travel does that to the tables of a statement, and row policies to the
 * parent tables that they ask.  The query has been through the rewriter, so its
 * views are expanded and its row policies attached.
 */
#include "postgres.h"

#include "access/table.h"
#include "nodes/makefuncs.h"
#include "parser/parse_relation.h"
#include "parser/parsetree.h"
#include "rewrite/rewriteManip.h"
#include "utils/lsyscache.h"
#include "utils/typcache.h"

#include "core/compat.h"
#include "versioning/read/read.h"
#include "versioning/rewrite/rewrite.h"

static Expr *
constant(Oid type, Datum value)
{
	return (Expr *) makeConst(type, -1, InvalidOid, get_typlen(type), value,
							  false, true);
}

Expr *
time_constant(TimestampTz time)
{
	return constant(TIMESTAMPTZOID, TimestampTzGetDatum(time));
}

/* sys_from or sys_to of the history that has this place in a range table. */
Expr *
period_column(Oid history, int varno, const char *name)
{
	return (Expr *) makeVar(varno,
							require_column(history, name, TIMESTAMPTZOID),
							TIMESTAMPTZOID, -1, InvalidOid, 0);
}

/* "column < time" or the like, by a B-tree strategy.  The time is copied. */
Expr *
compare_times(Expr *column, int16 strategy, Expr *time)
{
	Oid family =
		lookup_type_cache(TIMESTAMPTZOID, TYPECACHE_BTREE_OPFAMILY)->btree_opf;

	return make_opclause(
		get_opfamily_member(family, TIMESTAMPTZOID, TIMESTAMPTZOID, strategy),
		BOOLOID, false, column, copyObject(time), InvalidOid, InvalidOid);
}

/* The conditions for: the version is alive at that time. */
List *
alive_at(Oid history, int varno, Expr *time)
{
	NullTest *is_open = makeNode(NullTest);

	is_open->arg = period_column(history, varno, "sys_to");
	is_open->nulltesttype = IS_NULL;
	is_open->location = -1;
	return list_make2(compare_times(period_column(history, varno, "sys_from"),
									BTLessEqualStrategyNumber, time),
					  make_orclause(list_make2(
						  compare_times(period_column(history, varno, "sys_to"),
										BTGreaterStrategyNumber, time),
						  is_open)));
}

static Expr *
coverage_qual_at(const Versioned *versioned, Expr *time)
{
	return make_coverage_call(
		"history_covers", BOOLOID,
		list_make5(constant(REGCLASSOID, ObjectIdGetDatum(versioned->table)),
				   constant(REGCLASSOID, ObjectIdGetDatum(versioned->history)),
				   copyObject(time), copyObject(time),
				   period_column(versioned->history, 1, "sys_from")));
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

/* "SELECT FROM relation", with the rights of a role or, if none, the user's. */
Query *
select_from(Relation relation, Oid role)
{
	ParseState *state = make_parsestate(NULL);
	Query *query = makeNode(Query);
	RangeTblRef *reference = makeNode(RangeTblRef);

	addRangeTableEntryForRelation(state, relation, AccessShareLock, NULL, true,
								  true);
	compat_take_range_table(query, state);
	compat_rights_needed(query, linitial(query->rtable))->checkAsUser = role;
	reference->rtindex = 1;
	query->commandType = CMD_SELECT;
	query->canSetTag = true;
	query->jointree = makeFromExpr(list_make1(reference), NULL);
	return query;
}

/* A subquery for the range table entry of a versioned table or partition. */
static RangeTblEntry *
past_of(const Versioned *versioned, const RangeTblEntry *present, int varno,
		Oid role, Expr *time)
{
	Relation table = table_open(present->relid, AccessShareLock);
	Relation history = table_open(versioned->history, AccessShareLock);
	Query *query = select_from(history, role);
	RangeTblEntry *scan = linitial(query->rtable);
	RangeTblEntry *past = makeNode(RangeTblEntry);
	List *names = NIL;

	time = copyObject(time);
	IncrementVarSublevelsUp((Node *) time, 1, 0);
	IncrementVarSublevelsUp((Node *) present->securityQuals, 1, 1);
	query->targetList = columns_from_history(versioned, table, &names);
	query->jointree->quals = (Node *) make_andclause(
		list_concat(lcons(coverage_qual_at(versioned, time),
						  alive_at(versioned->history, 1, time)),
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

/* Does the entry stand for the rows of a table?  ONLY a partitioned has none.
 */
bool
scans_table(const RangeTblEntry *entry)
{
	return entry->rtekind == RTE_RELATION &&
		   (entry->relkind == RELKIND_RELATION ||
			(entry->relkind == RELKIND_PARTITIONED_TABLE && entry->inh));
}

/*
 * Puts a subquery on the history in the place of a versioned table, or of one
 * of its partitions.  The table's policies move along, and judge by the parents
 * of the same time.  Its entry stays at the end of the range table, for its
 * rights to be checked.  The time may use columns of outer queries only.
 */
void
read_table_at(Query *query, int varno, Expr *time)
{
	RangeTblEntry *entry = rt_fetch(varno, query->rtable);
	Versioned *versioned = versioned_root(entry->relid);

	Assert(scans_table(entry) && versioned != NULL);
	read_parents_at(query, varno, time);
	lfirst(list_nth_cell(query->rtable, varno - 1)) =
		past_of(versioned, entry, varno,
				compat_rights_needed(query, entry)->checkAsUser, time);
	entry->securityQuals = NIL;
	entry->tablesample = NULL;
	query->rtable = lappend(query->rtable, entry);
}
