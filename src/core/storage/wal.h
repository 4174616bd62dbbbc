/*
 * wal.h
 *	  Changing pages, with a WAL record that names just the changed bytes.
 *
 * Collect the changes to up to four exclusively locked pages, then commit
 * them as one.  No page is touched before the commit, so an error on the way
 * leaves nothing behind.  The bytes given must stay in place until then.
 */
#ifndef MVBT_CORE_STORAGE_WAL_H
#define MVBT_CORE_STORAGE_WAL_H

#include "access/generic_xlog.h"
#include "access/transam.h"

#define CHANGE_MAX_FRAGMENTS 6

typedef struct Fragment
{
	/* These two are written to WAL as they stand, followed by the bytes. */
	OffsetNumber offset;
	OffsetNumber length;
	const void *bytes;
} Fragment;

typedef struct ChangedPage
{
	Buffer buffer;
	const char *image; /* the whole new page, or NULL */
	uint16 bounds[2];  /* new pd_lower and pd_upper */
	int nfragments;
	Fragment fragments[CHANGE_MAX_FRAGMENTS];
} ChangedPage;

typedef struct Change
{
	Relation index;
	int npages;
	ChangedPage pages[MAX_GENERIC_XLOG_PAGES];
} Change;

extern void change_begin(Change *change, Relation index);
extern void change_bytes(Change *change, Buffer buffer, Size offset,
						 const void *bytes, Size length);
extern void change_bounds(Change *change, Buffer buffer, Size lower,
						  Size upper);
extern void change_page(Change *change, Buffer buffer, const char *image);
extern void change_commit(Change *change);

extern void write_page(Relation index, Buffer buffer, const char *image);
extern void write_difference(Relation index, Buffer buffer, Size offset,
							 const char *bytes, Size length);
extern void log_snapshot_conflict(Relation index, FullTransactionId horizon);

#endif /* MVBT_CORE_STORAGE_WAL_H */
