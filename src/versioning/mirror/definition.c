/*
 * definition.c
 *	  The mirrors that a history should have.
 *
 * For an index on (a, b) that is an mvbt on (a, b, sys_from, sys_to), with the
 * same expressions and predicate.  A valid period becomes one of its keys.
 * Where an mvbt could not answer what the table's index does, that is copied as
 * it is, less its uniqueness.
 *
 * Two B-trees, on sys_from and on sys_to, find the changes of a time.
 */
#include "postgres.h"

#include "access/attmap.h"
#include "access/genam.h"
#include "access/transam.h"
#include "catalog/pg_am.h"
#include "catalog/pg_language.h"
#include "catalog/pg_proc.h"
#include "commands/defrem.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "parser/parse_utilcmd.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"
#include "utils/typcache.h"

#include "versioning/mirror/internal.h"

/*
 * An index's definition over the columns of a history, without what a mirror
 * never has; NULL if the history lacks one of them.
 */
static IndexStmt *
plain_definition(Relation index, Oid history)
{
	Oid relid = index->rd_index->indrelid;
	AttrMap *map = make_attrmap(class_row(relid).relnatts);
	Bitmapset *used = NULL;
	IndexStmt *cloned;
	IndexStmt *plain = makeNode(IndexStmt);
	ListCell *cell;

	pull_varattnos((Node *) RelationGetIndexExpressions(index), 1, &used);
	pull_varattnos((Node *) RelationGetIndexPredicate(index), 1, &used);
	for (int i = 0; i < index->rd_index->indnkeyatts; i++)
		if (index->rd_index->indkey.values[i] != 0)
			used = bms_add_member(used, index->rd_index->indkey.values[i] -
											FirstLowInvalidHeapAttributeNumber);
	for (int i = 0; i < map->maplen; i++)
		map->attnums[i] = get_attnum(
			history, get_attname(relid, (AttrNumber) (i + 1), false));
	for (int bit = -1; (bit = bms_next_member(used, bit)) >= 0;)
	{
		int number = bit + FirstLowInvalidHeapAttributeNumber;

		if (number <= 0 || map->attnums[number - 1] == InvalidAttrNumber)
			return NULL;
	}

	cloned = generateClonedIndexStmt(NULL, index, map, NULL);
	plain->accessMethod = cloned->accessMethod;
	plain->indexParams = cloned->indexParams;
	plain->options = cloned->options;
	plain->whereClause = cloned->whereClause;
	plain->transformed = true;
	foreach(cell, plain->indexParams)
		lfirst_node(IndexElem, cell)->indexcolname = NULL;
	return plain;
}

static IndexElem *
plain_column(const char *name)
{
	IndexElem *column = makeNode(IndexElem);

	column->name = pstrdup(name);
	return column;
}

static Oid
type_of(const IndexElem *column, Oid history)
{
	return getBaseType(
		column->expr != NULL
			? exprType(column->expr)
			: get_atttype(history, get_attnum(history, column->name)));
}

/* Would an mvbt compare the column as the table's index does? */
static bool
suits_mvbt(const IndexElem *column, Oid type)
{
	Oid class = GetDefaultOpClass(type, get_index_am_oid("mvbt", false));

	return column->opclass == NIL && OidIsValid(class) &&
		   op_in_opfamily(lookup_type_cache(type, TYPECACHE_EQ_OPR)->eq_opr,
						  get_opclass_family(class));
}

/*
 * The keys of an mvbt that answers what the index does; NIL if none would.  An
 * mvbt only filters by a period among its keys, so a period alone needs a copy.
 */
static List *
mvbt_keys(const IndexStmt *index, Oid history)
{
	const char *method = index->accessMethod;
	bool is_ordered =
		strcmp(method, "btree") == 0 || strcmp(method, "kbtree") == 0;
	List *keys = NIL;
	List *periods = NIL;
	ListCell *cell;

	foreach(cell, index->indexParams)
	{
		IndexElem *column = copyObject(lfirst_node(IndexElem, cell));
		Oid type = type_of(column, history);

		if (!suits_mvbt(column, type))
			return NIL;
		column->ordering = SORTBY_DEFAULT;
		column->nulls_ordering = SORTBY_NULLS_DEFAULT;
		column->opclassopts = NIL;
		if (!is_ordered && (type_is_range(type) || type_is_multirange(type)))
			periods = lappend(periods, column);
		else
			keys = lappend(keys, column);
	}
	if (is_ordered ||
		(strcmp(method, "mvbt") == 0 &&
		 list_length(keys) > (periods == NIL ? 2 : 0)) ||
		(strcmp(method, "gist") == 0 && keys != NIL && periods != NIL))
		return list_concat(keys, periods);
	return NIL;
}

static bool find_unsafe_function(Node *node, void *found);

static bool
sets_search_path(Datum settings)
{
	ArrayIterator elements =
		array_create_iterator(DatumGetArrayTypeP(settings), 0, NULL);
	Datum setting;
	bool is_null;

	while (array_iterate(elements, &setting, &is_null))
		if (!is_null && strncmp(TextDatumGetCString(setting),
								"search_path=", strlen("search_path=")) == 0)
			return true;
	return false;
}

/*
 * Versions are indexed at commit, under a safe search_path.  A function that
 * looks up names as it runs could fail there, and every commit with it.
 */
static bool
is_unsafe_function(Oid function, void *found)
{
	HeapTuple row;
	Oid language;
	Datum settings;
	Node *body;

	if (function < FirstNormalObjectId)
		return false;
	row = SearchSysCacheCopy1(PROCOID, ObjectIdGetDatum(function));
	language = ((Form_pg_proc) GETSTRUCT(row))->prolang;
	settings = catalog_value(ProcedureRelationId, row, Anum_pg_proc_proconfig);
	body =
		catalog_expression(ProcedureRelationId, row, Anum_pg_proc_prosqlbody);
	if (language == ClanguageId || language == INTERNALlanguageId ||
		(settings != 0 && sets_search_path(settings)))
		return false;

	/* A body that is parsed already is safe unless it calls itself. */
	if (body != NULL && !list_member_oid(*(List **) found, function))
	{
		*(List **) found = lappend_oid(*(List **) found, function);
		if (find_unsafe_function(body, found))
			return true;
		*(List **) found = list_delete_last(*(List **) found);
		return false;
	}
	*(List **) found = lappend_oid(*(List **) found, function);
	return true;
}

/*
 * Leaves in *found, a list, the chain of calls that leads to such a function.
 */
static bool
find_unsafe_function(Node *node, void *found)
{
	if (node == NULL)
		return false;
	if (check_functions_in_node(node, is_unsafe_function, found))
		return true;
	return IsA(node, Query)
			   ? query_tree_walker((Query *) node, find_unsafe_function, found,
								   0)
			   : expression_tree_walker(node, find_unsafe_function, found);
}

static Oid
unsafe_function_in(const IndexStmt *index)
{
	List *expressions = list_make1(index->whereClause);
	List *calls = NIL;
	ListCell *cell;

	foreach(cell, index->indexParams)
		expressions = lappend(expressions, lfirst_node(IndexElem, cell)->expr);
	return find_unsafe_function((Node *) expressions, &calls) ? llast_oid(calls)
															  : InvalidOid;
}

/* Returns NULL for an index that has no mirror. */
static Mirror *
mirror_of(Oid source, Oid history)
{
	Relation index = index_open(source, AccessShareLock);
	IndexStmt *statement = plain_definition(index, history);
	Mirror *mirror = palloc(sizeof(Mirror));
	List *keys;

	index_close(index, AccessShareLock);

	/* Its totals are over all rows, and no query asks that of all versions. */
	if (statement == NULL || strcmp(statement->accessMethod, "sbtree") == 0)
		return NULL;
	keys = mvbt_keys(statement, history);
	if (keys != NIL && list_length(keys) <= INDEX_MAX_KEYS - 2)
	{
		statement->accessMethod = "mvbt";
		statement->options = NIL;
		statement->indexParams = list_concat(
			keys, list_make2(plain_column("sys_from"), plain_column("sys_to")));
	}
	*mirror = (Mirror){source, get_rel_name(source), statement,
					   unsafe_function_in(statement)};
	return mirror;
}

/* A B-tree on sys_from, or on sys_to where that is set */
static Mirror *
changes_index(const Versioned *versioned, const char *column, bool is_partial)
{
	Mirror *mirror = palloc0(sizeof(Mirror));
	IndexStmt *statement = mirror->statement = makeNode(IndexStmt);
	NullTest *is_set = makeNode(NullTest);

	is_set->arg = (Expr *) makeVar(1, get_attnum(versioned->history, column),
								   TIMESTAMPTZOID, -1, InvalidOid, 0);
	is_set->nulltesttype = IS_NOT_NULL;
	is_set->location = -1;
	statement->accessMethod = "btree";
	statement->indexParams = list_make1(plain_column(column));
	statement->whereClause = is_partial ? (Node *) is_set : NULL;
	statement->transformed = true;
	mirror->name = psprintf("%s_%s", get_rel_name(versioned->table), column);
	return mirror;
}

/*
 * Returns a list of Mirror, some of which may be alike.  "unfinished" is an
 * index of the table's that is to count though it is not valid yet, or
 * InvalidOid.  The caller has locked the table.
 */
List *
wanted_mirrors(const Versioned *versioned, Oid unfinished)
{
	List *rows = index_rows(versioned->table, NULL);
	List *mirrors;
	ListCell *cell;

	if (!versioned->mirrors_indexes)
		return NIL;
	mirrors = list_make2(changes_index(versioned, "sys_from", false),
						 changes_index(versioned, "sys_to", true));
	foreach(cell, rows)
	{
		Form_pg_index row = (Form_pg_index) GETSTRUCT((HeapTuple) lfirst(cell));
		Mirror *mirror = row->indisvalid || row->indexrelid == unfinished
							 ? mirror_of(row->indexrelid, versioned->history)
							 : NULL;

		if (mirror != NULL)
			mirrors = lappend(mirrors, mirror);
	}
	return mirrors;
}

/* Is an index of a history valid, and defined as the mirror is? */
bool
is_index_of(Oid index, const Mirror *mirror)
{
	Relation relation = index_open(index, AccessShareLock);
	IndexStmt *found = plain_definition(relation, relation->rd_index->indrelid);
	bool is_valid = relation->rd_index->indisvalid;

	index_close(relation, AccessShareLock);
	if (found == NULL)
		return false;
	found->options = mirror->statement->options;
	return is_valid && equal(found, mirror->statement);
}
