/*
 * expressions.c
 *	  Building the parts of a query on a history, as the parser would.
 */
#include "postgres.h"

#include "nodes/makefuncs.h"
#include "parser/parse_relation.h"
#include "utils/lsyscache.h"
#include "utils/typcache.h"

#include "core/compat.h"
#include "versioning/read/read.h"
#include "versioning/rewrite/internal.h"

static Expr *
constant(Oid type, Datum value)
{
	return (Expr *) makeConst(type, -1, InvalidOid, get_typlen(type), value,
							  false, true);
}

/* Returns a timestamptz Const. */
Expr *
time_constant(TimestampTz time)
{
	return constant(TIMESTAMPTZOID, TimestampTzGetDatum(time));
}

/*
 * Returns a Var for sys_from or sys_to, whichever is named, of the history that
 * has this place in a range table.  Fails if the history lacks the column.
 */
Expr *
period_column(Oid history, int varno, const char *name)
{
	return (Expr *) makeVar(varno,
							require_column(history, name, TIMESTAMPTZOID),
							TIMESTAMPTZOID, -1, InvalidOid, 0);
}

/*
 * Returns "column < time" or the like, by a B-tree strategy number.  The time
 * is copied, and the column is not.
 */
Expr *
compare_times(Expr *column, int16 strategy, Expr *time)
{
	Oid family =
		lookup_type_cache(TIMESTAMPTZOID, TYPECACHE_BTREE_OPFAMILY)->btree_opf;

	return make_opclause(
		get_opfamily_member(family, TIMESTAMPTZOID, TIMESTAMPTZOID, strategy),
		BOOLOID, false, column, copyObject(time), InvalidOid, InvalidOid);
}

/* Returns the conditions for: the history's version is alive at that time. */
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

/*
 * Returns the condition that makes a query fail unless the history is complete
 * at that time; see read/coveragequal.c.
 */
Expr *
coverage_qual_at(const Versioned *versioned, int varno, Expr *time)
{
	return make_coverage_call(
		"history_covers", BOOLOID,
		list_make5(constant(REGCLASSOID, ObjectIdGetDatum(versioned->table)),
				   constant(REGCLASSOID, ObjectIdGetDatum(versioned->history)),
				   copyObject(time), copyObject(time),
				   period_column(versioned->history, varno, "sys_from")));
}

/*
 * Returns the query "SELECT FROM relation", not yet rewritten.  Its privileges
 * are checked for the role or, with InvalidOid, for the user.  The caller has
 * locked the relation.
 */
Query *
select_from(Relation relation, Oid role)
{
	ParseState *state = make_parsestate(NULL);
	Query *query = makeNode(Query);
	RangeTblRef *reference = makeNode(RangeTblRef);

	Assert(
		compat_relation_is_locked(RelationGetRelid(relation), AccessShareLock));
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
