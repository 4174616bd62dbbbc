/*
 * bycommit.c
 *	  Finding changes by their commit's role or context.
 *
 * _changes looks those up for each version, with mvbt.commit_role(stamp) and
 * mvbt.commit_context(stamp).  A condition on them would thus read the whole
 * history.  So the scan gets a further one, which an index can serve:
 *
 *		stamp = ANY (ARRAY(SELECT stamp FROM the commit log WHERE condition))
 *
 * A join in the reader's body would not do.  The log is behind a security
 * barrier, so every query would have to read all of it.
 */
#include "postgres.h"

#include "access/stratnum.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "optimizer/subselect.h"
#include "parser/analyze.h"
#include "parser/parser.h"
#include "rewrite/rewriteHandler.h"
#include "rewrite/rewriteManip.h"
#include "utils/lsyscache.h"
#include "utils/typcache.h"

#include "core/compat.h"
#include "versioning/read/internal.h"
#include "versioning/xact/xact.h"

/* The state of turning a condition on a version into one on its commit */
typedef struct Translation
{
	Index varno;	  /* of the history */
	Var *stamp;		  /* its sys_from or sys_to, once that has been met */
	bool asks_commit; /* the role or the context is used */
	bool fails;
} Translation;

static bool
calls(const Node *node, const char *name)
{
	Oid time = TIMESTAMPTZOID;

	return IsA(node, FuncExpr) &&
		   ((FuncExpr *) node)->funcid >= FirstNormalObjectId &&
		   ((FuncExpr *) node)->funcid == extension_function(name, &time, 1) &&
		   IsA(linitial(((FuncExpr *) node)->args), Var);
}

static Node *
translate(Node *node, void *context)
{
	Translation *translation = context;
	bool is_role;

	if (node == NULL)
		return NULL;
	if ((is_role = calls(node, "commit_role")) || calls(node, "commit_context"))
	{
		translate(linitial(((FuncExpr *) node)->args), translation);
		translation->asks_commit = true;
		return (Node *) makeVar(
			1, is_role ? Anum_commit_log_role : Anum_commit_log_context,
			exprType(node), -1, exprCollation(node), 0);
	}
	if (IsA(node, Var))
	{
		Var *column = (Var *) node;

		if (translation->stamp == NULL)
			translation->stamp = column;
		translation->fails |= (Index) column->varno != translation->varno ||
							  column->varlevelsup > 0 ||
							  !equal(column, translation->stamp);
		return (Node *) makeVar(1, Anum_commit_log_stamp, TIMESTAMPTZOID, -1,
								InvalidOid, 0);
	}
	translation->fails |=
		IsA(node, PlaceHolderVar) || is_coverage_qual(node) ||
		(IsA(node, Param) && ((Param *) node)->paramkind != PARAM_EXTERN);
	return expression_tree_mutator(node, translate, translation);
}

/* The condition over the log, or NULL if it uses more than one stamp. */
static Node *
on_commit(Node *condition, Translation *translation)
{
	Node *translated;

	if (contain_subplans(condition) || contain_volatile_functions(condition))
		return NULL;
	translated = translate(condition, translation);
	return translation->fails ? NULL : translated;
}

/*
 * The stamp whose commit a condition asks about, or NULL.  The condition must
 * fail for a change that has no commit, or none that the user may see.
 */
static Var *
stamp_asked_about(Node *condition, Index varno)
{
	Translation translation = {varno};
	Node *translated = on_commit(condition, &translation);
	Bitmapset *used = NULL;

	if (translated == NULL || !translation.asks_commit)
		return NULL;
	pull_varattnos(translated, 1, &used);
	if (bms_is_member(
			Anum_commit_log_stamp - FirstLowInvalidHeapAttributeNumber, used) ||
		bms_is_empty(find_nonnullable_rels(translated)))
		return NULL;
	return translation.stamp;
}

/* An array of the stamps, in order, that meet those conditions that it can */
static Node *
matching_stamps(PlannerInfo *root, Oid history, List *conditions, Var *stamp)
{
	/* A restore leaves 0 for a history whose name it could not find. */
	char *sql = psprintf("SELECT stamp FROM mvbt.visible_commits "
						 "WHERE histories::pg_catalog.oid[] "
						 "OPERATOR(pg_catalog.&&) '{0, %u}' ORDER BY stamp",
						 history);
	Query *query = parse_analyze_fixedparams(
		linitial(raw_parser(sql, RAW_PARSE_DEFAULT)), sql, NULL, 0, NULL);
	SubLink *array = makeNode(SubLink);
	ListCell *cell;

	foreach(cell, conditions)
		query->jointree->quals = make_and_qual(
			query->jointree->quals,
			on_commit(lfirst(cell), &(Translation){stamp->varno, stamp}));
	array->subLinkType = ARRAY_SUBLINK;
	array->subselect = linitial(QueryRewrite(query));
	array->location = -1;
	return SS_process_sublinks(root, (Node *) array, false);
}

/*
 * "stamp = ANY (stamps) AND stamp >= stamps[1]".  The second says nothing new,
 * but with _changes' own upper limit the planner takes it for a narrow range.
 * By the first alone, it would expect ten commits of the history's usual size.
 */
static List *
is_among(Var *stamp, Node *stamps)
{
	TypeCacheEntry *type = lookup_type_cache(
		TIMESTAMPTZOID, TYPECACHE_EQ_OPR | TYPECACHE_BTREE_OPFAMILY);
	ScalarArrayOpExpr *any = makeNode(ScalarArrayOpExpr);
	SubscriptingRef *first = makeNode(SubscriptingRef);
	List *conditions;

	any->opno = type->eq_opr;
	any->useOr = true;
	any->args = list_make2(copyObject(stamp), stamps);
	any->location = -1;
	first->refcontainertype = TIMESTAMPTZARRAYOID;
	first->refelemtype = first->refrestype = TIMESTAMPTZOID;
	first->reftypmod = -1;
	first->refupperindexpr = list_make1(makeConst(
		INT4OID, -1, InvalidOid, sizeof(int32), Int32GetDatum(1), false, true));
	first->refexpr = copyObjectImpl(stamps);
	conditions = list_make2(
		any, make_opclause(get_opfamily_member(type->btree_opf, TIMESTAMPTZOID,
											   TIMESTAMPTZOID,
											   BTGreaterEqualStrategyNumber),
						   BOOLOID, false, (Expr *) copyObject(stamp),
						   (Expr *) first, InvalidOid, InvalidOid));
	fix_opfuncids((Node *) conditions);
	return conditions;
}

static bool
uses_column(List *conditions, Index varno, int number)
{
	Bitmapset *used = NULL;

	pull_varattnos((Node *) conditions, varno, &used);
	return bms_is_member(number - FirstLowInvalidHeapAttributeNumber, used);
}

/* Reading the log is no gain if it is the larger, or a key is asked for. */
static bool
is_worth_asking(const Versioned *versioned, List *conditions, Index varno)
{
	List *leaves = leaf_tables(versioned->history, NoLock);
	int64 pages = 1;
	ListCell *cell;

	foreach(cell, leaves)
		pages += class_row(lfirst_oid(cell)).relpages;
	return versioned->mirrors_indexes &&
		   class_row(extension_relation("commit_log")).relpages <= 4 * pages &&
		   (versioned->key == NIL ||
			!uses_column(
				conditions, varno,
				get_attnum(versioned->history, linitial(versioned->key))));
}

/* An mvbt would take the stamps too, and read all that is alive at each. */
static void
hide_unbounded_indexes(RelOptInfo *rel, List *conditions)
{
	ListCell *cell;

	foreach(cell, rel->indexlist)
	{
		int first = lfirst_node(IndexOptInfo, cell)->indexkeys[0];

		if (first != 0 && !uses_column(conditions, rel->relid, first))
			rel->indexlist = foreach_delete_current(rel->indexlist, cell);
	}
}

static void
add_to_conditions(PlannerInfo *root, RelOptInfo *rel, Node *tree)
{
	Index varno = rel->relid;
	FromExpr *from = (FromExpr *) tree;
	List *conditions;
	Var *stamp = NULL;
	Versioned *versioned;
	ListCell *cell;

	if (IsA(tree, JoinExpr))
		add_to_conditions(root, rel, ((JoinExpr *) tree)->larg);
	if (!IsA(tree, FromExpr))
		return;
	foreach(cell, from->fromlist)
		add_to_conditions(root, rel, lfirst(cell));
	conditions = (List *) from->quals;
	foreach(cell, conditions)
		if (stamp == NULL)
			stamp = stamp_asked_about(lfirst(cell), varno);
	if (stamp == NULL)
		return;
	versioned = versioned_by_own_guard(planner_rt_fetch(varno, root)->relid);
	if (versioned == NULL ||
		!is_period_column(
			get_attname(versioned->history, stamp->varattno, false)) ||
		!is_worth_asking(versioned, conditions, varno))
		return;
	hide_unbounded_indexes(rel, conditions);
	from->quals = (Node *) list_concat_copy(
		conditions, is_among(stamp, matching_stamps(root, versioned->history,
													conditions, stamp)));
}

/*
 * Adds that condition to a query that scans a history for _changes.  Called
 * from get_relation_info_hook, before conditions are given to their relations.
 */
void
find_changes_by_commit(PlannerInfo *root, RelOptInfo *rel)
{
	if (rel->reloptkind == RELOPT_BASEREL &&
		is_scan_in_reader(planner_rt_fetch(rel->relid, root)))
		add_to_conditions(root, rel, (Node *) root->parse->jointree);
}
