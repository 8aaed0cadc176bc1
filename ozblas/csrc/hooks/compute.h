// How a call is computed once its arguments have been read. Each function names the file that defines it.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdlib>

#include "arguments.h"
#include "buffers.h"
#include "counts.h"
#include "policy.h"

namespace ozblas::hooks {

// A private copy of OpenBLAS, which _ozblas_host/private_copy.py has loaded. It runs on the calling thread alone.
struct Copy {
    bool pinned;  // to the one kernel that gives the same bits on every CPU
    bool wide;
    bool for_guests;  // it serves other packages' compiled code, whose calls must never enter Python
    Buffers* buffers;
    // By Op and Type: a BLAS routine's CBLAS twin, whose entry is not patched, or a LAPACK routine's unblocked form.
    Word kernels[kOps][4];
    Word laswp[4];

    void run(const Args& x) const {
        const Buffers::Turn turn(*buffers);
        call_cblas(kernels[static_cast<int>(x.op)][static_cast<int>(x.type)], x);
    }
};

// One call that a program made, and the work that it has led to.
struct Account {
    const Policy* policy;
    const Copy* copy;
    int routine;
    Shape shape;
    bool emulating;  // whether the large products inside it are to be emulated
    Outcome outcome;
    Work work;

    void add(Type type, double multiplications, bool level3) {
        const u64 operations = operations_in(type, multiplications);
        work.operations += operations, work.level3_operations += level3 ? operations : 0;
    }

    static u64 operations_in(Type type, double multiplications) {
        return static_cast<u64>(multiplications * (is_complex(type) ? 8 : 2));
    }
};

// Memory that is null if there was none.
struct Scratch {
    explicit Scratch(i64 bytes) : data(static_cast<char*>(std::calloc(std::max<i64>(bytes, 1), 1))) {}
    Scratch(const Scratch&) = delete;
    ~Scratch() { std::free(data); }
    char* const data;
};

// recursion.cpp: any call, as a step of the account's call. Its products are emulated if they are large enough.
void compute(Account& account, const Args& x);

// factorizations.cpp: the LAPACK routines that OpenBLAS has replaced with code that bypasses the BLAS entries.
void factor(Account& account, const Args& x);

// products.cpp: a BLAS call as one product of ozblas. If this returns false, the arguments are intact.
bool emulate(Account& account, const Args& x);

// products.cpp: raises the floating-point flags that native arithmetic would have, for NumPy's warnings.
void raise_flags(const Args& x);

// pieces.cpp: a BLAS call on the copy's kernels and on our threads.
void run_in_pieces(const Account& account, const Args& x);

// pieces.cpp: runs tasks 0 to count - 1 on our threads.
void run_tasks(const Account& account, i64 count, void (*task)(void* context, i64 index), void* context);

template <class Task> void run_tasks(const Account& account, i64 count, Task task) {
    run_tasks(account, count, [](void* context, i64 index) { (*static_cast<Task*>(context))(index); }, &task);
}

// Where part i of `parts` nearly equal parts of a length begins. Parts begin at multiples of `unit`.
inline i64 cut(i64 length, i64 parts, i64 i, i64 unit = 8) {
    return i == parts ? length : length * i / parts / unit * unit;
}

// recursion.cpp: the order up to which a triangle is left whole, and where a larger one is cut in two.
i64 leaf_order(const Account& account);
inline i64 first_half(i64 order) { return order < 32 ? order / 2 : (order + 16) / 32 * 16; }

// copies.cpp: whether this CPU runs the pinned kernel, and both_ways.cpp. On x86-64 that takes AVX2.
bool can_pin();

}  // namespace ozblas::hooks
