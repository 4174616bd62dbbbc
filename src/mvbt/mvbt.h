/*
 * mvbt.h
 *	  What the rest of the extension needs of the multiversion B-tree.
 */
#ifndef MVBT_MVBT_H
#define MVBT_MVBT_H

extern void mvbt_init(void);

#endif /* MVBT_MVBT_H */
