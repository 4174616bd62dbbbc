/*
 * kind.c
 *	  The list of our kinds of tree.
 */
#include "postgres.h"

#include "commands/defrem.h"
#include "utils/rel.h"

#include "core/am/kind.h"

static const TreeKind *kinds[3];
static Size nkinds = 0;

/* Add a kind, which must last, while the library is being loaded. */
void
tree_kind_register(const TreeKind *kind)
{
	if (nkinds == lengthof(kinds))
		elog(ERROR, "too many kinds of tree");
	kinds[nkinds++] = kind;
}

/* The kind of an access method, or NULL if it isn't ours */
const TreeKind *
tree_kind_of_method(Oid method)
{
	IndexAmRoutine *routine;
	const TreeKind *found = NULL;

	if (method < FirstNormalObjectId)
		return NULL;
	routine = GetIndexAmRoutineByAmId(method, false);
	for (Size i = 0; i < nkinds; i++)
		if (kinds[i]->build == routine->ambuild)
			found = kinds[i];
	pfree(routine);
	return found;
}

/* The kind of an index.  Raises an error if it isn't ours. */
const TreeKind *
tree_kind_of(Relation index)
{
	const TreeKind *kind = tree_kind_of_method(index->rd_rel->relam);

	if (kind)
		return kind;
	ereport(ERROR, (errcode(ERRCODE_WRONG_OBJECT_TYPE),
					errmsg("\"%s\" is not an index of the mvbt extension",
						   RelationGetRelationName(index)),
					errdetail("It uses access method %s.",
							  get_am_name(index->rd_rel->relam))));
	pg_unreachable();
}
