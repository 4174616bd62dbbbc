/*
 * declare.c
 *	  The functions that add and drop periods, references and capacities.
 *
 * They check the user's rights, and make the objects as a superuser.
 * declaration.c describes the triggers.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "catalog/dependency.h"
#include "catalog/namespace.h"
#include "catalog/pg_am.h"
#include "catalog/pg_constraint.h"
#include "catalog/pg_inherits.h"
#include "commands/defrem.h"
#include "commands/trigger.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/numeric.h"
#include "utils/syscache.h"
#include "utils/varlena.h"

#include "core/compat.h"
#include "periods/internal.h"
#include "versioning/rights/rights.h"

/* The arguments that all these functions begin with */
enum
{
	ARGUMENT_TABLE,
	ARGUMENT_KEY,
	ARGUMENT_PERIOD,
	ARGUMENT_REST
};

/* Fails unless it is a table whose rows, in all partitions, are in heaps. */
void
require_heap(Oid table)
{
	List *members = get_rel_relkind(table) == RELKIND_PARTITIONED_TABLE
						? find_all_inheritors(table, NoLock, NULL)
						: list_make1_oid(table);
	ListCell *cell;

	foreach(cell, members)
	{
		FormData_pg_class row = class_row(lfirst_oid(cell));

		if (row.relkind != RELKIND_PARTITIONED_TABLE &&
			(row.relkind != RELKIND_RELATION || row.relam != HEAP_TABLE_AM_OID))
			ereport(ERROR, errcode(ERRCODE_WRONG_OBJECT_TYPE),
					errmsg("\"%s\" is not a table with the heap access method",
						   NameStr(row.relname)));
	}
}

static void
require_valid_side(const Side *side)
{
	ListCell *cell;

	require_heap(side->table);
	if (list_length(side->key) >= INDEX_MAX_KEYS)
		ereport(
			ERROR, errcode(ERRCODE_TOO_MANY_COLUMNS),
			errmsg("a key can have at most %d columns", INDEX_MAX_KEYS - 1));
	foreach(cell, all_columns(side))
	{
		HeapTuple row = SearchSysCacheCopyAttName(side->table, lfirst(cell));
		Form_pg_attribute column =
			row ? (Form_pg_attribute) GETSTRUCT(row) : NULL;

		if (column == NULL || column->attnum <= 0 || compat_is_virtual(column))
			ereport(ERROR, errcode(ERRCODE_UNDEFINED_COLUMN),
					errmsg("table \"%s\" has no stored column \"%s\"",
						   get_rel_name(side->table), (char *) lfirst(cell)));
		if (has_name(side->key, lfirst(cell)) &&
			has_name(side->period, lfirst(cell)))
			ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
					errmsg("column \"%s\" is in both the key and the period",
						   (char *) lfirst(cell)));
	}
	if (side->amount != NULL &&
		!list_member_oid(
			list_make4_oid(INT2OID, INT4OID, INT8OID, NUMERICOID),
			getBaseType(get_atttype(side->table,
									get_attnum(side->table, side->amount)))))
		refuse_amount(side);
}

static Declaration
begin_declaration(FunctionCallInfo fcinfo, const char *kind, char *amount)
{
	Declaration declaration = {
		.kind = kind,
		.side = {
			owned_table_argument(fcinfo, ShareRowExclusiveLock),
			names_from_array(required_argument(fcinfo, ARGUMENT_KEY, "key")),
			names_from_array(
				required_argument(fcinfo, ARGUMENT_PERIOD, "period")),
			amount}};
	const Side *side = &declaration.side;

	require_valid_side(side);
	range_type_of(side);
	declaration.name = declaration.link =
		ChooseConstraintName(get_rel_name(side->table), NULL, kind,
							 get_rel_namespace(side->table), NIL);
	return declaration;
}

/* An index on just the side's key and period, or InvalidOid */
static Oid
find_index(const Side *side, bool must_exclude)
{
	Relation table = table_open(side->table, AccessShareLock);
	Oid found = InvalidOid;
	ListCell *cell;

	foreach(cell, RelationGetIndexList(table))
	{
		Relation index = index_open(lfirst_oid(cell), AccessShareLock);
		Oid functions[INDEX_MAX_KEYS];
		bool serves = is_index_on(side, index, functions) &&
					  (!must_exclude || index->rd_index->indisexclusion);

		if (serves && must_exclude)
		{
			Oid *operators;
			Oid *excluding;
			uint16 *strategies;

			RelationGetExclusionInfo(index, &operators, &excluding,
									 &strategies);
			serves = memcmp(functions, excluding,
							sizeof(Oid) * index->rd_index->indnkeyatts) == 0;
		}
		if (serves)
			found = lfirst_oid(cell);
		index_close(index, AccessShareLock);
	}
	table_close(table, NoLock);
	return found;
}

/*
 * The index of a constraint by which a key's periods don't overlap; or
 * InvalidOid
 */
Oid
exclusion_of(const Side *side)
{
	return find_index(side, true);
}

/* SQL for the columns of an index, each with what follows it */
static char *
index_columns(const Side *side, const char *after_key, const char *after_period)
{
	StringInfoData sql;
	ListCell *cell;

	initStringInfo(&sql);
	foreach(cell, side->key)
		appendStringInfo(&sql, "%s%s, ", quote_identifier(lfirst(cell)),
						 after_key);
	appendStringInfo(&sql, "%s%s", range_sql(side, ""), after_period);
	return sql.data;
}

static void
provide_index(Declaration *declaration)
{
	const Side *side = &declaration->side;

	declaration->made_index = !OidIsValid(find_index(side, false));
	if (declaration->made_index)
		run_privileged("CREATE INDEX ON %s USING mvbt (%s)",
					   qualified_name(side->table),
					   index_columns(side, "", ""));
}

/* "clauses" come after the table's name, and "condition" before the call. */
static void
create_trigger(const Declaration *declaration, const char *events,
			   const char *clauses, const char *condition)
{
	const Side *side = &declaration->side;
	bool is_far = is_kind(declaration, KIND_OTHER_END);

	run_privileged(
		"CREATE CONSTRAINT TRIGGER %s AFTER %s ON %s %s FOR EACH ROW "
		"WHEN (%smvbt.declares(%s::regclass, %s)) "
		"EXECUTE FUNCTION mvbt.check_periods('%s', %s, %d, %d, '%s', '%s')",
		quote_identifier(declaration->name), events,
		qualified_name(side->table), clauses, condition,
		is_far || !OidIsValid(declaration->other)
			? "NULL"
			: psprintf("'%u'", declaration->other),
		quoted_names(all_columns(side), is_far ? "OLD." : "NEW."),
		declaration->kind, quote_literal_cstr(declaration->link),
		list_length(side->key), list_length(side->period),
		declaration->at_most ? declaration->at_most : "",
		declaration->made_index ? "index" : "");
}

/* Gives the trigger for TRUNCATE to those relations of a table that lack it. */
void
provide_truncate_triggers(Oid table)
{
	ListCell *cell;

	foreach(cell, storing_tables(table))
		if (!OidIsValid(
				get_trigger_oid(lfirst_oid(cell), TRUNCATE_TRIGGER, true)))
			run_privileged("CREATE TRIGGER " TRUNCATE_TRIGGER
						   " AFTER TRUNCATE ON %s "
						   "EXECUTE FUNCTION mvbt.check_truncate()",
						   qualified_name(lfirst_oid(cell)));
}

/* The other end has the same name, so that SET CONSTRAINTS defers both. */
static void
create_other_end(const Declaration *near, const Side *side, const char *timing)
{
	Declaration far = {KIND_OTHER_END, .name = near->name, .link = near->link,
					   .side = *side};
	List *columns = all_columns(side);
	ListCell *cell;

	if (pg_class_aclcheck(side->table, GetUserId(), ACL_REFERENCES) !=
		ACLCHECK_OK)
		foreach(cell, columns)
			if (pg_attribute_aclcheck(
					side->table, get_attnum(side->table, lfirst(cell)),
					GetUserId(), ACL_REFERENCES) != ACLCHECK_OK)
				aclcheck_error(ACLCHECK_NO_PRIV, OBJECT_TABLE,
							   get_rel_name(side->table));
	if (list_length(side->key) != list_length(near->side.key))
		ereport(ERROR, errcode(ERRCODE_INVALID_FOREIGN_KEY),
				errmsg("key (%s) does not fit key (%s) of table \"%s\"",
					   quoted_names(near->side.key, ""),
					   quoted_names(side->key, ""), get_rel_name(side->table)));
	if (get_rel_persistence(side->table) != RELPERSISTENCE_PERMANENT &&
		get_rel_persistence(side->table) !=
			get_rel_persistence(near->side.table))
		ereport(
			ERROR, errcode(ERRCODE_INVALID_TABLE_DEFINITION),
			errmsg(
				"table \"%s\" is temporary or unlogged, and table \"%s\" is not so",
				get_rel_name(side->table), get_rel_name(near->side.table)));
	lock_with_partitions(side->table, ShareRowExclusiveLock);
	if (OidIsValid(get_trigger_oid(side->table, far.name, true)))
		far.name = ChooseConstraintName(near->name, NULL, "other_end",
										get_rel_namespace(side->table), NIL);
	create_trigger(
		&far, "UPDATE OR DELETE",
		psprintf("FROM %s %s", qualified_name(near->side.table), timing), "");
	provide_truncate_triggers(side->table);
}

/*
 * Makes a constraint that its trigger checks, and checks the rows that there
 * are.  "far" may be NULL.  Returns its name.
 */
static Datum
add_checked(Declaration *declaration, const Side *far, const char *timing)
{
	ListCell *cell;

	declaration->other = far != NULL ? far->table : InvalidOid;
	provide_index(declaration);
	create_trigger(declaration, "INSERT OR UPDATE", timing, "");
	if (far != NULL)
		create_other_end(declaration, far, timing);
	foreach(cell, declarations_on(declaration->side.table))
		if (strcmp(((Declaration *) lfirst(cell))->name, declaration->name) ==
			0)
			check_all_rows(lfirst(cell), InvalidOid);
	return CStringGetTextDatum(declaration->name);
}

static const char *
timing_argument(FunctionCallInfo fcinfo)
{
	return DatumGetBool(required_argument(fcinfo, PG_NARGS() - 1, "deferred"))
			   ? "DEFERRABLE INITIALLY DEFERRED"
			   : "DEFERRABLE";
}

PG_FUNCTION_INFO_V1(mvbt_add_period);

/*
 * mvbt.add_period(table, key, period).  A partitioned table can't always have
 * an exclusion constraint, so there it is a capacity of one.
 */
Datum
mvbt_add_period(PG_FUNCTION_ARGS)
{
	Declaration period = begin_declaration(fcinfo, KIND_PERIOD, NULL);
	const Side *side = &period.side;

	if (period_of(side->table) != NULL)
		ereport(ERROR, errcode(ERRCODE_DUPLICATE_OBJECT),
				errmsg("table \"%s\" has a period already",
					   get_rel_name(side->table)));
	period.made_index = !OidIsValid(exclusion_of(side));
	if (period.made_index &&
		get_rel_relkind(side->table) == RELKIND_PARTITIONED_TABLE)
	{
		period.at_most = "1";
		return add_checked(&period, NULL, "");
	}
	if (period.made_index)
	{
		/* As the user, since the error may show rows. */
		int guc_level = NewGUCNestLevel();

		use_safe_search_path();
		run_as_caller(psprintf("ALTER TABLE %s ADD EXCLUDE USING mvbt (%s)",
							   qualified_name(side->table),
							   index_columns(side, " WITH =", " WITH &&")));
		AtEOXact_GUC(true, guc_level);
	}
	create_trigger(&period, "INSERT", "", "false AND ");
	PG_RETURN_DATUM(CStringGetTextDatum(period.name));
}

PG_FUNCTION_INFO_V1(mvbt_add_period_reference);

/* mvbt.add_period_reference(child, key, period, parent, deferred) */
Datum
mvbt_add_period_reference(PG_FUNCTION_ARGS)
{
	Declaration reference = begin_declaration(fcinfo, KIND_REFERENCE, NULL);
	Oid parent =
		DatumGetObjectId(required_argument(fcinfo, ARGUMENT_REST, "parent"));

	return add_checked(&reference, &require_period(parent)->side,
					   timing_argument(fcinfo));
}

/* The columns that a foreign key on just these refers to in a table; or NIL */
static List *
referenced_key(const Side *side, Oid table)
{
	Relation relation = table_open(side->table, NoLock);
	List *keys = copyObject(RelationGetFKeyList(relation));
	ListCell *cell;
	ListCell *column;

	table_close(relation, NoLock);
	foreach(cell, keys)
	{
		ForeignKeyCacheInfo *key = lfirst(cell);
		List *names = NIL;

		foreach(column, side->key)
			for (int i = 0; i < key->nkeys && key->confrelid == table; i++)
				if (key->conkey[i] == get_attnum(side->table, lfirst(column)))
					names = lappend(names,
									get_attname(table, key->confkey[i], false));
		if (list_length(names) == key->nkeys &&
			key->nkeys == list_length(side->key))
			return names;
	}
	return NIL;
}

/*
 * The table of limits, given "table.column".  Without a foreign key, its own.
 */
static Side
limits_named(const Side *side, text *name)
{
	List *parts = textToQualifiedNameList(name);
	Side limits = {.amount = strVal(llast(parts))};

	if (list_length(parts) < 2)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("capacity_from must name a table and its column"),
				errhint("For example: 'rooms.seats'."));
	limits.table =
		RangeVarGetRelid(makeRangeVarFromNameList(list_delete_last(parts)),
						 AccessShareLock, false);
	require_heap(limits.table);
	limits.key = referenced_key(side, limits.table);
	if (limits.key == NIL)
		limits.key = primary_key_names(limits.table);
	if (limits.key == NIL)
		ereport(
			ERROR, errcode(ERRCODE_INVALID_FOREIGN_KEY),
			errmsg("key (%s) does not refer to table \"%s\"",
				   quoted_names(side->key, ""), get_rel_name(limits.table)),
			errhint("Add a foreign key, or give that table a primary key."));
	require_valid_side(&limits);
	return limits;
}

PG_FUNCTION_INFO_V1(mvbt_add_capacity);

/*
 * mvbt.add_capacity(table, key, period, at_most, weight, capacity_from,
 * deferred)
 */
Datum
mvbt_add_capacity(PG_FUNCTION_ARGS)
{
	enum
	{
		AT_MOST = ARGUMENT_REST,
		WEIGHT,
		CAPACITY_FROM
	};
	Declaration capacity = begin_declaration(
		fcinfo, KIND_CAPACITY,
		PG_ARGISNULL(WEIGHT) ? NULL : NameStr(*PG_GETARG_NAME(WEIGHT)));
	Side limits;

	if (PG_ARGISNULL(AT_MOST) == PG_ARGISNULL(CAPACITY_FROM))
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("a capacity needs either at_most or capacity_from"));
	if (PG_ARGISNULL(AT_MOST))
	{
		limits = limits_named(&capacity.side, PG_GETARG_TEXT_PP(CAPACITY_FROM));
		return add_checked(&capacity, &limits, timing_argument(fcinfo));
	}
	capacity.at_most = value_text(PG_GETARG_DATUM(AT_MOST), NUMERICOID);
	if (!isdigit((unsigned char) *capacity.at_most))
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("at_most must be finite, and not negative"));
	return add_checked(&capacity, NULL, timing_argument(fcinfo));
}

static void
drop_trigger(Oid table, const char *name)
{
	run_privileged("DROP TRIGGER IF EXISTS %s ON %s", quote_identifier(name),
				   qualified_name(table));
}

static void
drop_other_end(const Declaration *far)
{
	ListCell *cell;

	drop_trigger(far->side.table, far->name);
	foreach(cell, declarations_above(far->side.table))
		if (is_kind(lfirst(cell), KIND_OTHER_END))
			return;
	foreach(cell, storing_tables(far->side.table))
		drop_trigger(lfirst_oid(cell), TRUNCATE_TRIGGER);
}

static bool
same_columns(const Side *left, const Side *right)
{
	return same_names(left->key, right->key) &&
		   same_names(left->period, right->period);
}

/*
 * Drops the constraint or the index that a declaration made, unless others use
 * it.
 */
static void
drop_own_index(const Declaration *declaration)
{
	const Side *side = &declaration->side;
	bool excludes = is_kind(declaration, KIND_PERIOD) && !declaration->at_most;
	Oid index = find_index(side, excludes);
	Oid constraint = get_index_constraint(index);
	bool is_used = false;
	ListCell *cell;

	foreach(cell, declarations_on(side->table))
		is_used |= same_columns(&((Declaration *) lfirst(cell))->side, side);
	if (excludes && OidIsValid(constraint))
		run_privileged("ALTER TABLE %s DROP CONSTRAINT %s",
					   qualified_name(side->table),
					   quote_identifier(get_constraint_name(constraint)));
	else if (OidIsValid(index) && !OidIsValid(constraint) && !is_used)
		run_privileged("DROP INDEX %s", qualified_name(index));
	if (excludes && is_used)
		provide_index(&(Declaration){.side = *side});
}

static void
require_no_references(Oid table)
{
	ListCell *cell;

	foreach(cell, declarations_on(table))
	{
		Declaration *near = is_kind(lfirst(cell), KIND_OTHER_END)
								? other_end(lfirst(cell))
								: NULL;

		if (near != NULL && is_kind(near, KIND_REFERENCE))
			ereport(ERROR, errcode(ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST),
					errmsg("table \"%s\" refers to the period of table \"%s\"",
						   get_rel_name(near->side.table), get_rel_name(table)),
					errhint("Call mvbt.drop_period_reference() first."));
	}
}

static bool
fits_argument(FunctionCallInfo fcinfo, int number, List *names)
{
	return PG_ARGISNULL(number) ||
		   same_names(names_from_array(PG_GETARG_DATUM(number)), names);
}

/*
 * Drops the table's declarations of a kind that fit the arguments that are
 * given.
 */
static Datum
drop_declarations(FunctionCallInfo fcinfo, const char *kind)
{
	Oid table = owned_table_argument(fcinfo, AccessExclusiveLock);
	bool found = false;
	ListCell *cell;

	if (strcmp(kind, KIND_PERIOD) == 0)
		require_no_references(table);
	foreach(cell, declarations_on(table))
	{
		Declaration *declaration = lfirst(cell);
		Declaration *far;

		if (!is_kind(declaration, kind) ||
			!fits_argument(fcinfo, ARGUMENT_KEY, declaration->side.key) ||
			!fits_argument(fcinfo, ARGUMENT_PERIOD, declaration->side.period) ||
			(PG_NARGS() > ARGUMENT_REST && !PG_ARGISNULL(ARGUMENT_REST) &&
			 PG_GETARG_OID(ARGUMENT_REST) != declaration->other))
			continue;
		far = other_end(declaration);
		drop_trigger(table, declaration->name);
		if (far != NULL)
			drop_other_end(far);
		if (declaration->made_index)
			drop_own_index(declaration);
		found = true;
	}
	if (!found)
		ereport(
			ERROR, errcode(ERRCODE_UNDEFINED_OBJECT),
			errmsg("table \"%s\" has no such %s", get_rel_name(table), kind),
			errhint("The view mvbt.periods lists them."));
	PG_RETURN_VOID();
}

PG_FUNCTION_INFO_V1(mvbt_drop_period);

/* mvbt.drop_period(table, key, period) */
Datum
mvbt_drop_period(PG_FUNCTION_ARGS)
{
	return drop_declarations(fcinfo, KIND_PERIOD);
}

PG_FUNCTION_INFO_V1(mvbt_drop_period_reference);

/* mvbt.drop_period_reference(child, key, period, parent) */
Datum
mvbt_drop_period_reference(PG_FUNCTION_ARGS)
{
	return drop_declarations(fcinfo, KIND_REFERENCE);
}

PG_FUNCTION_INFO_V1(mvbt_drop_capacity);

/* mvbt.drop_capacity(table, key, period) */
Datum
mvbt_drop_capacity(PG_FUNCTION_ARGS)
{
	return drop_declarations(fcinfo, KIND_CAPACITY);
}
