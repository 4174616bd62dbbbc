/*
 * declaration.c
 *	  Reading what has been declared of a table: its period, its references and
 *	  its capacities.
 *
 * Each is a constraint trigger, so that it is dumped with the table, passed on
 * to partitions, and deferred by SET CONSTRAINTS.  Its WHEN condition is a
 * call,
 *
 *		mvbt.declares(other table, key columns, period columns, amount column)
 *
 * which makes these dependencies that follow renames.  Its arguments say how
 * many there are of each.  If a constraint concerns a second table, that has a
 * trigger too, the "other end".  Anyone can write such a trigger for their own
 * table, so it reads the second only if that names it in return.
 */
#include "postgres.h"

#include "access/relation.h"
#include "catalog/partition.h"
#include "catalog/pg_range.h"
#include "commands/trigger.h"
#include "funcapi.h"
#include "nodes/nodeFuncs.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"

#include "periods/internal.h"

/* The arguments of the trigger */
enum
{
	ARGUMENT_KIND,
	ARGUMENT_LINK,
	ARGUMENT_KEY_COUNT,
	ARGUMENT_PERIOD_COUNT,
	ARGUMENT_AT_MOST,
	ARGUMENT_MADE_INDEX,
	ARGUMENT_COUNT
};

/* "kind" is one of the KIND_ strings. */
bool
is_kind(const Declaration *declaration, const char *kind)
{
	return strcmp(declaration->kind, kind) == 0;
}

PG_FUNCTION_INFO_V1(mvbt_declares);

/* mvbt.declares(), whose arguments are only there to be named */
Datum
mvbt_declares(PG_FUNCTION_ARGS)
{
	PG_RETURN_BOOL(true);
}

static void
refuse_format(Relation relation, const Trigger *trigger)
{
	ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg("trigger \"%s\" of table \"%s\" has an unknown format",
				   trigger->tgname, RelationGetRelationName(relation)),
			errhint("Drop it, and declare its constraint again."));
}

/*
 * The arguments of mvbt.declares().  "false AND" keeps a trigger from firing.
 */
static List *
named_objects(const Trigger *trigger)
{
	Node *call = trigger->tgqual != NULL ? stringToNode(trigger->tgqual) : NULL;

	if (is_andclause(call))
		call = llast(((BoolExpr *) call)->args);
	return is_funcclause(call) ? ((FuncExpr *) call)->args : NIL;
}

static Declaration *
parse_trigger(Relation relation, const Trigger *trigger)
{
	Declaration *parsed = palloc0(sizeof(Declaration));
	List *objects = named_objects(trigger);
	char **arguments = trigger->tgargs;
	List *names = NIL;
	long keys;
	long bounds;
	ListCell *cell;

	if (trigger->tgnargs != ARGUMENT_COUNT || objects == NIL ||
		!IsA(linitial(objects), Const))
		refuse_format(relation, trigger);
	for_each_from(cell, objects, 1)
	{
		Var *column = lfirst(cell);

		if (!IsA(column, Var) || column->varattno <= 0)
			refuse_format(relation, trigger);
		names = lappend(names, get_attname(RelationGetRelid(relation),
										   column->varattno, false));
	}
	keys = strtol(arguments[ARGUMENT_KEY_COUNT], NULL, 10);
	bounds = strtol(arguments[ARGUMENT_PERIOD_COUNT], NULL, 10);
	if (keys < 0 || keys >= INDEX_MAX_KEYS || bounds < 0 || bounds > 2 ||
		keys + bounds > list_length(names))
		refuse_format(relation, trigger);

	parsed->kind = pstrdup(arguments[ARGUMENT_KIND]);
	parsed->trigger = trigger->tgoid;
	parsed->name = pstrdup(trigger->tgname);
	parsed->link = pstrdup(arguments[ARGUMENT_LINK]);
	parsed->side.table = RelationGetRelid(relation);
	parsed->side.key = list_truncate(list_copy(names), (int) keys);
	parsed->side.period =
		list_truncate(list_copy_tail(names, (int) keys), (int) bounds);
	if (keys + bounds < list_length(names))
		parsed->side.amount = llast(names);
	parsed->other =
		is_kind(parsed, KIND_OTHER_END)
			? trigger->tgconstrrelid
			: DatumGetObjectId(linitial_node(Const, objects)->constvalue);
	if (*arguments[ARGUMENT_AT_MOST] != '\0')
		parsed->at_most = pstrdup(arguments[ARGUMENT_AT_MOST]);
	parsed->made_index = *arguments[ARGUMENT_MADE_INDEX] != '\0';
	parsed->is_deferred = trigger->tginitdeferred;
	if (bounds == 0 && !is_kind(parsed, KIND_OTHER_END))
		refuse_format(relation, trigger);
	return parsed;
}

/* Those of a table itself, not of its parent.  The table is left locked. */
List *
declarations_on(Oid table)
{
	Relation relation = relation_open(table, AccessShareLock);
	TriggerDesc *triggers = CopyTriggerDesc(relation->trigdesc);
	Oid function = extension_trigger_function("check_periods");
	List *declarations = NIL;

	for (int i = 0; triggers != NULL && i < triggers->numtriggers; i++)
		if (triggers->triggers[i].tgfoid == function &&
			!triggers->triggers[i].tgisclone)
			declarations = lappend(
				declarations, parse_trigger(relation, &triggers->triggers[i]));
	relation_close(relation, NoLock);
	return declarations;
}

/*
 * The declarations that hold for a relation's rows: its own and its ancestors'
 */
List *
declarations_above(Oid relid)
{
	List *tables = lcons_oid(relid, get_partition_ancestors(relid));
	List *declarations = NIL;
	ListCell *cell;

	foreach(cell, tables)
		if (class_row(lfirst_oid(cell)).relhastriggers)
			declarations =
				list_concat(declarations, declarations_on(lfirst_oid(cell)));
	return declarations;
}

/* The declaration behind a trigger, which a partition may have inherited */
Declaration *
declaration_of_trigger(Relation relation, const Trigger *trigger)
{
	Oid relid = RelationGetRelid(relation);
	ListCell *cell;

	if (!trigger->tgisclone)
		return parse_trigger(relation, trigger);
	while (get_rel_relispartition(relid))
	{
		relid = get_partition_parent(relid, true);
		foreach(cell, declarations_on(relid))
			if (strcmp(((Declaration *) lfirst(cell))->name, trigger->tgname) ==
				0)
				return lfirst(cell);
	}
	elog(ERROR, "could not find the origin of trigger \"%s\"", trigger->tgname);
}

/* From either end of a constraint, the other; NULL if there is none. */
Declaration *
other_end(const Declaration *declaration)
{
	ListCell *cell;

	if (!relation_exists(declaration->other))
		return NULL;
	foreach(cell, declarations_on(declaration->other))
	{
		Declaration *found = lfirst(cell);

		if (found->other == declaration->side.table &&
			strcmp(found->link, declaration->link) == 0 &&
			list_length(found->side.key) ==
				list_length(declaration->side.key) &&
			is_kind(found, KIND_OTHER_END) !=
				is_kind(declaration, KIND_OTHER_END))
			return found;
	}
	return NULL;
}

/* What mvbt.add_period() has declared of a table, or NULL */
Declaration *
period_of(Oid table)
{
	ListCell *cell;

	foreach(cell, declarations_on(table))
		if (is_kind(lfirst(cell), KIND_PERIOD))
			return lfirst(cell);
	return NULL;
}

/* The same, or an error */
Declaration *
require_period(Oid table)
{
	Declaration *period = period_of(table);

	if (period == NULL)
		ereport(
			ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg("table \"%s\" has no period", get_rel_name(table)),
			get_rel_relispartition(table)
				? errhint(
					  "Name the partitioned table that has one, or declare it with mvbt.add_period().")
				: errhint("Declare it with mvbt.add_period()."));
	return period;
}

static Oid
base_type_of(Oid table, const char *column)
{
	return getBaseType(get_atttype(table, get_attnum(table, column)));
}

/* The oldest range type over a type, and so the built-in one; or InvalidOid */
static Oid
range_over(Oid element)
{
	List *rows = catalog_rows(RangeRelationId, InvalidOid,
							  Anum_pg_range_rngsubtype, element, NULL);
	Oid oldest = InvalidOid;
	ListCell *cell;

	foreach(cell, rows)
	{
		Oid type =
			((Form_pg_range) GETSTRUCT((HeapTuple) lfirst(cell)))->rngtypid;

		oldest = OidIsValid(oldest) ? Min(oldest, type) : type;
	}
	return oldest;
}

/* The type of a side's periods.  It is an error if its columns make none. */
TypeCacheEntry *
range_type_of(const Side *side)
{
	int count = list_length(side->period);
	Oid type = count > 0 ? base_type_of(side->table, linitial(side->period))
						 : InvalidOid;

	if (count == 2 && type == base_type_of(side->table, lsecond(side->period)))
		type = range_over(type);
	else if (count != 1)
		type = InvalidOid;
	if (!type_is_range(type))
		ereport(
			ERROR, errcode(ERRCODE_DATATYPE_MISMATCH),
			errmsg("(%s) of table \"%s\" is not a period",
				   quoted_names(side->period, ""), get_rel_name(side->table)),
			errhint(
				"Name one range column, or a start and an end of one type that has a range type."));
	return lookup_type_cache(type, TYPECACHE_RANGE_INFO);
}

/* The names of a side's key, period and amount, in that order */
List *
all_columns(const Side *side)
{
	List *names = list_concat_copy(side->key, side->period);

	return side->amount != NULL ? lappend(names, side->amount) : names;
}

/* SQL for a row's period as a range.  The prefix goes before each column. */
char *
range_sql(const Side *side, const char *prefix)
{
	char *columns = quoted_names(side->period, prefix);

	if (list_length(side->period) == 1)
		return columns;
	return psprintf("%s(%s)",
					format_type_be_qualified(range_type_of(side)->type_id),
					columns);
}

/* A table's name in SQL, with its partitions but no children that inherit */
char *
rows_of(Oid table)
{
	return psprintf("%s%s",
					get_rel_relkind(table) == RELKIND_RELATION ? "ONLY " : "",
					qualified_name(table));
}

/* The relations that store those rows, locked */
List *
storing_tables(Oid table)
{
	return get_rel_relkind(table) == RELKIND_RELATION
			   ? list_make1_oid(table)
			   : leaf_tables(table, AccessShareLock);
}

static void
put_declaration(ReturnSetInfo *result, const Declaration *declared)
{
	const Side *side = &declared->side;
	Declaration *far = other_end(declared);
	bool is_capacity = is_kind(declared, KIND_CAPACITY);
	Datum values[] = {
		ObjectIdGetDatum(side->table),
		CStringGetTextDatum(declared->kind),
		CStringGetTextDatum(declared->name),
		names_to_array(side->key),
		names_to_array(side->period),
		ObjectIdGetDatum(is_capacity ? InvalidOid : declared->other),
		is_capacity && declared->at_most
			? CStringGetTextDatum(declared->at_most)
			: 0,
		side->amount ? CStringGetTextDatum(side->amount) : 0,
		far && far->side.amount ? CStringGetTextDatum(psprintf(
									  "%s.%s", qualified_name(far->side.table),
									  quote_identifier(far->side.amount)))
								: 0,
		BoolGetDatum(declared->is_deferred)};
	bool nulls[lengthof(values)] = {0};

	for (size_t i = 0; i < lengthof(values) - 1; i++)
		nulls[i] = values[i] == 0;
	tuplestore_putvalues(result->setResult, result->setDesc, values, nulls);
}

PG_FUNCTION_INFO_V1(mvbt_declared_periods);

/* mvbt.declared_periods(table): its rows in the view mvbt.periods */
Datum
mvbt_declared_periods(PG_FUNCTION_ARGS)
{
	ListCell *cell;

	InitMaterializedSRF(fcinfo, 0);
	if (relation_exists(PG_GETARG_OID(0)))
		foreach(cell, declarations_on(PG_GETARG_OID(0)))
			if (!is_kind(lfirst(cell), KIND_OTHER_END))
				put_declaration((ReturnSetInfo *) fcinfo->resultinfo,
								lfirst(cell));
	return (Datum) 0;
}
