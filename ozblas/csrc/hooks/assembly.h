// The directives around a piece of assembly, which differ between the systems' object files.
#pragma once

#ifdef _WIN32
#define OZ_BEGIN_CODE ".text\n"
#define OZ_END_CODE ""
#define OZ_SYMBOL(name) ".globl " name "\n" name ":\n"
#define OZ_HIDDEN
#else
#define OZ_BEGIN_CODE ".pushsection .text\n"
#define OZ_END_CODE ".popsection"
#define OZ_SYMBOL(name) ".globl " name "\n.hidden " name "\n" name ":\n"
#define OZ_HIDDEN __attribute__((visibility("hidden")))
#endif
