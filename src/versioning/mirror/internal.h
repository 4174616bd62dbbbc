/*
 * internal.h
 *	  What the files of mirror/ share among themselves.
 */
#ifndef MVBT_VERSIONING_MIRROR_INTERNAL_H
#define MVBT_VERSIONING_MIRROR_INTERNAL_H

#include "versioning/mirror/mirror.h"

/* A mirror's name is this, an underscore, and the Mirror's own. */
#define MIRROR_PREFIX "sys_past"

/* definition.c */

/* An index that a history should have */
typedef struct Mirror
{
	Oid source; /* the table's index; InvalidOid for one that serves _changes */
	const char *name;
	IndexStmt *statement; /* without a name or a table */
	Oid unsafe_function;  /* one that keeps it from being made */
} Mirror;

extern List *wanted_mirrors(const Versioned *versioned, Oid unfinished);
extern bool is_index_of(Oid index, const Mirror *mirror);

/* follow.c */

extern bool is_new_index(Oid index);
extern bool mirrors_follow(const Versioned *versioned);
extern bool history_lacks(const Versioned *versioned, const Mirror *mirror);
extern List *stray_mirrors(const Versioned *versioned, List *wanted);
extern IndexStmt *mirror_statement(const Mirror *mirror, Oid relid);
extern void warn_of_mirror(const Mirror *mirror, const char *reason);

#endif
