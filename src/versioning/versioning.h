/*
 * versioning.h
 *	  All that the rest of the extension needs of system versioning.
 */
#ifndef MVBT_VERSIONING_H
#define MVBT_VERSIONING_H

extern void versioning_init(void);

#endif
