// The one form to which every product of NumPy's is reduced, and what becomes of it.
#pragma once

#include <atomic>

#include "../services.hpp"
#include "numpy_api.hpp"

namespace ozblas::loops {

using numpy::Index;

// `ROUTINES` in interposer/_capture/_numpy_layout.py has the same order. The first four are ufuncs.
enum Routine { kMatmul, kVecdot, kMatvec, kVecmat, kDot, kInner, kVdot, kRoutines };
constexpr const char* kRoutineNames[kRoutines] = {"matmul", "vecdot", "matvec", "vecmat", "dot", "inner", "vdot"};

// Which products of one type are taken. interposer/_capture/_numpy_loops.py describes the fields.
struct Rule {
    i64 min_size, least_side, least_volume, small_volume, thin_side;
    int kernel, threads;
    bool counted;
    // The type: NumPy's letter for its kind, the size of an entry, and its number.
    char kind;
    int bytes, type;
};

// By NumPy's number for the type. A rule is never freed, because a call that began under it may still be running.
inline std::atomic<const Rule*> rules[numpy::kTypes];

struct Sides {
    Index count, m, n, k;  // `count` products of m x k by k x n
};

struct Matrices {
    char* data;
    Index steps[3];  // in bytes: to the next matrix, row and column
};

// c = a b for each matrix of a stack. All three have the rule's type.
struct Stack {
    Routine routine;
    Sides sides;
    Matrices a, b, c;
};

// Whether a call is for `compute`. It counts one that is too small, if the rule asks for that.
bool is_taken(const Rule& rule, Routine routine, const Sides& sides);

// Rounds the products here or has the handler compute them, with or without the GIL. Returns false if they are left to
// NumPy. If the handler raises an exception, this returns true, and `with_handlers_error` has to raise it.
bool compute(const Rule& rule, const Stack& stack);

// Whether the handler has raised an exception during this thread's present call of NumPy.
bool handler_failed();

// Takes the result of that call, and returns it, or null with the handler's exception raised.
PyObject* with_handlers_error(PyObject* result);

// The errors that NumPy's own arithmetic would have noted on its way to c: numpy::kOverflow and numpy::kInvalid.
int float_errors(const Rule& rule, const Stack& stack);

void set_handler(PyObject* handler);
void set_services(const Services* services, const int* threads);

// Says whether this thread's calls are ozblas's own, which are never taken. Returns the previous answer.
bool set_own_calls(bool own);

// Gives each routine a name in the counts, for this type.
void name_counts(int type);

}  // namespace ozblas::loops
