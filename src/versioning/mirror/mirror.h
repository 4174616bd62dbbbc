/*
 * mirror.h
 *	  Mirrors: the indexes that a history has because its table has them.
 *
 * They make a query about as fast on the past as on the present.  Nothing
 * depends on them for its result, so a mirror that can't be made is only a
 * warning.  No list of them is stored.  They are known by the start of their
 * names, and are matched with the table's indexes by their definitions.
 *
 *	definition.c  the mirrors that a history should have
 *	follow.c	  creating those that it lacks, and dropping the others
 *	worker.c	  doing that while writers go on
 */
#ifndef MVBT_VERSIONING_MIRROR_H
#define MVBT_VERSIONING_MIRROR_H

#include "versioning/catalog/catalog.h"

/* follow.c */

extern void provide_mirrors(const Versioned *versioned);
extern void follow_indexes(Oid table);
extern void drop_mirrors_on(const Versioned *versioned, const char *column);

/* worker.c */

extern void follow_indexes_concurrently(Oid table);
extern void follow_indexes_later(Oid table);

#endif
