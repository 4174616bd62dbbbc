/*
 * portion.c
 *	  mvbt.update_portion() and mvbt.delete_portion(): SQL:2011's FOR PORTION
 *	  OF.
 *
 * Each row that overlaps the portion is swept by itself, with the portion as
 * its one overlay.  So the rows of a key may overlap, as bookings do.
 */
#include "postgres.h"

#include "utils/builtins.h"
#include "utils/jsonb.h"
#include "utils/lsyscache.h"

#include "core/compat.h"
#include "periods/internal.h"

typedef struct Portion
{
	char *has_key; /* SQL on the row t */
	char *range;   /* SQL too */
	Datum values;  /* a jsonb object; zero to delete */
} Portion;

/*
 * The table's period or, failing one, the columns of its first other
 * declaration
 */
static Subject *
subject_of(Oid table)
{
	ListCell *cell;

	if (period_of(table) == NULL)
		foreach(cell, declarations_on(table))
			if (!is_kind(lfirst(cell), KIND_OTHER_END))
				return open_subject(lfirst(cell));
	return open_subject(require_period(table));
}

/* An empty object matches every row. */
static void
match_key(const Subject *subject, Datum key, Portion *portion)
{
	Jsonb *object = DatumGetJsonbP(key);
	List *names = JB_ROOT_IS_OBJECT(object) && JB_ROOT_COUNT(object) == 0
					  ? NIL
					  : json_columns(&subject->description, key, "key");
	StringInfoData whole_key;
	ListCell *cell;

	portion->has_key =
		names == NIL ? "true" : matches_json(subject->layout, "t", key, names);

	/* A whole key is locked even if it has no rows yet. */
	initStringInfo(&whole_key);
	foreach(cell, subject->side.key)
	{
		if (!has_name(names, lfirst(cell)))
		{
			lock_keys(subject,
					  psprintf("%s t WHERE %s", rows_of(subject->side.table),
							   portion->has_key),
					  NULL);
			return;
		}
		appendStringInfo(&whole_key, "%s%s AS %s",
						 whole_key.len > 0 ? ", " : "",
						 json_operand(subject->layout, key, lfirst(cell)),
						 quote_identifier(lfirst(cell)));
	}
	lock_keys(subject, psprintf("(SELECT %s) t", whole_key.data), NULL);
}

/* Each row, and then its overlay, which is the part of it in the portion */
static Rows *
read_portion(const Subject *subject, void *argument)
{
	const Portion *portion = argument;
	const Layout *layout = subject->layout;
	char *range = range_sql(&subject->side, "t.");
	StringInfoData values;

	initStringInfo(&values);
	for (int i = 0; i < layout->count; i++)
		appendStringInfo(
			&values, "%s, ",
			subject->is_given[i]
				? json_value(layout, portion->values, layout->columns[i].name)
				: "NULL");
	return query_rows(
		"portion",
		psprintf(
			"SELECT item.* FROM %s t, LATERAL ("
			"SELECT %s, %s, t.tableoid, t.ctid, false, true UNION ALL "
			"SELECT %s%s OPERATOR(pg_catalog.*) %s, NULL, NULL, %s, false) "
			"item WHERE %s AND %s OPERATOR(pg_catalog.&&) %s "
			"ORDER BY t.tableoid, t.ctid, %d DESC",
			rows_of(subject->side.table), quoted_names(layout->names, "t."),
			range, values.data, range, portion->range,
			portion->values == 0 ? "true" : "false", portion->has_key, range,
			portion->range, layout->count + SWEPT_BEGINS_KEY + 1),
		NULL);
}

static void
give_columns(Subject *subject, Datum values)
{
	ListCell *cell;

	foreach(cell, json_columns(&subject->description, values, "new_values"))
	{
		int place = place_of(subject->layout, lfirst(cell));

		if (has_name(subject->side.period, lfirst(cell)))
			ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
					errmsg("new_values must not set the period's column \"%s\"",
						   (char *) lfirst(cell)),
					errhint("The portion says for which time they hold."));
		subject->is_given[place] = subject->is_set[place] = true;
	}
}

static int64
change_portion(FunctionCallInfo fcinfo, Datum values)
{
	Subject *subject = subject_of(
		written_table_argument(fcinfo, values != 0 ? ACL_UPDATE : ACL_DELETE));
	Datum key = required_argument(fcinfo, 1, "key");
	Oid type = get_fn_expr_argtype(fcinfo->flinfo, 2);
	Portion portion = {
		.range = sql_literal(required_argument(fcinfo, 2, "portion"), type),
		.values = values};

	if (getBaseType(type) != subject->range_type->type_id)
		ereport(ERROR, errcode(ERRCODE_DATATYPE_MISMATCH),
				errmsg("portion must be of type %s, not %s",
					   format_type_be(subject->range_type->type_id),
					   format_type_be(type)));
	if (values != 0)
		give_columns(subject, values);
	match_key(subject, key, &portion);
	return sweep_rows(subject, read_and_lock(subject, read_portion, &portion),
					  SWEEP_PORTION);
}

PG_FUNCTION_INFO_V1(mvbt_update_portion);

/* mvbt.update_portion(table, key, portion, new_values): the number of rows */
Datum
mvbt_update_portion(PG_FUNCTION_ARGS)
{
	PG_RETURN_INT64(
		change_portion(fcinfo, required_argument(fcinfo, 3, "new_values")));
}

PG_FUNCTION_INFO_V1(mvbt_delete_portion);

/* mvbt.delete_portion(table, key, portion): likewise */
Datum
mvbt_delete_portion(PG_FUNCTION_ARGS)
{
	PG_RETURN_INT64(change_portion(fcinfo, 0));
}
