/*
 * hooks.h
 *	  Installing our settings and hooks, once, when the library is loaded.
 */
#ifndef MVBT_HOOKS_H
#define MVBT_HOOKS_H

extern void define_settings(void);
extern void install_hooks(void);

#endif /* MVBT_HOOKS_H */
