/*
 * json.c
 *	  Groups as JSON: the functions' filter, and the series' result.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "optimizer/optimizer.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"

#include "sbtree/functions/functions.h"

#define FILTER_HINT                                                            \
	"Give an object of group columns, each with a value, an array of values "  \
	"or null, as in {\"country\": \"France\"}."

static void
refuse_filter(const char *detail)
{
	ereport(ERROR, (errcode(ERRCODE_INVALID_PARAMETER_VALUE),
					errmsg("invalid filter of groups"),
					errdetail_internal("%s", detail), errhint(FILTER_HINT)));
}

static int
find_group_column(const SbIndex *sb, const JsonbValue *key)
{
	char *name = pnstrdup(key->val.string.val, key->val.string.len);

	for (int i = 0; i < sb->groups->ncolumns; i++)
		if (strcmp(index_column_name(sb->index, i), name) == 0)
			return i;
	ereport(ERROR, (errcode(ERRCODE_UNDEFINED_COLUMN),
					errmsg("index \"%s\" has no group column \"%s\"",
						   RelationGetRelationName(sb->index), name)));
	pg_unreachable();
}

/* Read a JSON scalar as the text of a value of a type. */
static Datum
read_scalar(const JsonbValue *scalar, Oid type)
{
	char *text = NULL;
	Oid function;
	Oid parameter;

	if (scalar->type == jbvString)
		text = pnstrdup(scalar->val.string.val, scalar->val.string.len);
	else if (scalar->type == jbvBool)
		text = pstrdup(scalar->val.boolean ? "true" : "false");
	else if (scalar->type == jbvNumeric)
		text = DatumGetCString(DirectFunctionCall1(
			numeric_out, NumericGetDatum(scalar->val.numeric)));
	else
		refuse_filter("A value must be a string, a number or a Boolean.");
	getTypeInputInfo(type, &function, &parameter);
	return OidInputFunctionCall(function, text, parameter, -1);
}

static Datum
read_list(JsonbContainer *list, Oid type)
{
	int count = (int) JsonContainerSize(list);
	Datum *values = palloc(count * sizeof(Datum));
	int16 length;
	bool by_value;
	char align;

	for (int i = 0; i < count; i++)
		values[i] = read_scalar(getIthJsonbValueFromContainer(list, i), type);
	get_typlenbyvalalign(type, &length, &by_value, &align);
	return PointerGetDatum(
		construct_array(values, count, type, length, by_value, align));
}

static void
add_test(KeySearch *keys, int column, const JsonbValue *wanted)
{
	Oid type = getBaseType(keys->type->columns[column].type);
	ScanKey key = palloc0(sizeof(ScanKeyData));

	key->sk_strategy = BTEqualStrategyNumber;
	if (wanted->type == jbvNull)
		key->sk_flags = SK_ISNULL | SK_SEARCHNULL;
	else if (wanted->type == jbvBinary &&
			 JsonContainerIsArray(wanted->val.binary.data))
	{
		key->sk_flags = SK_SEARCHARRAY;
		key->sk_argument = read_list(wanted->val.binary.data, type);
	}
	else
		key->sk_argument = read_scalar(wanted, type);
	key_search_add(keys, column, key);
}

/* Make a finished search of a filter.  Returns NULL if all groups pass. */
KeySearch *
keys_from_json(const SbIndex *sb, Jsonb *groups)
{
	KeySearch *keys = palloc(sizeof(KeySearch));
	JsonbIterator *iterator = JsonbIteratorInit(&groups->root);
	JsonbIteratorToken token;
	JsonbValue item;
	int column = 0;

	if (!JB_ROOT_IS_OBJECT(groups))
		refuse_filter("It is not an object.");
	if (JB_ROOT_COUNT(groups) == 0)
		return NULL;
	key_search_begin(keys, sb->groups, (int) JB_ROOT_COUNT(groups));
	while ((token = JsonbIteratorNext(&iterator, &item, true)) != WJB_DONE)
	{
		if (token == WJB_KEY)
			column = find_group_column(sb, &item);
		else if (token == WJB_VALUE)
			add_test(keys, column, &item);
	}
	key_search_finish(keys);
	return keys;
}

/*
 * What jsonb_build_object makes of an aligned group's columns.  Leaks memory in
 * the current context.
 */
Datum
group_to_json(const SbIndex *sb, Bytes group)
{
	List *arguments = NIL;
	RowSpace space;

	if (group.length == 0)
		return DirectFunctionCall1(jsonb_in, CStringGetDatum("{}"));
	group_unpack(sb, group, &space.row);
	for (int i = 0; i < sb->groups->ncolumns; i++)
	{
		const RowColumn *column = &sb->groups->columns[i];
		Datum name = CStringGetTextDatum(index_column_name(sb->index, i));

		arguments = lappend(arguments, makeConst(TEXTOID, -1, InvalidOid, -1,
												 name, false, false));
		arguments = lappend(
			arguments, makeConst(column->type, -1, InvalidOid, column->length,
								 space.row.values[i],
								 row_is_null(&space.row, i), column->by_value));
	}
	return castNode(Const, evaluate_expr((Expr *) makeFuncExpr(
											 F_JSONB_BUILD_OBJECT_ANY, JSONBOID,
											 arguments, InvalidOid, InvalidOid,
											 COERCE_EXPLICIT_CALL),
										 JSONBOID, -1, InvalidOid))
		->constvalue;
}
