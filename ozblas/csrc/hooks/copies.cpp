#include "copies.h"

#include <strings.h>

#include <cstring>
#include <stdexcept>

#include "hooks.h"

namespace ozblas::hooks {
namespace {

#ifdef __x86_64__
constexpr char kPinnedKernel[] = "Haswell";
#else
constexpr char kPinnedKernel[] = "ARMV8";
#endif

template <bool Pinned> const char* variable(const char* name) {
    if (!std::strcmp(name, "OPENBLAS_CORETYPE")) return Pinned ? kPinnedKernel : std::getenv(name);
    // In KB, and Haswell's own. With the 1024 of a Zen 4, OpenBLAS 0.3.34 picks blocks that overrun this kernel's stack.
    if (!std::strcmp(name, "OPENBLAS_L2_SIZE")) return Pinned ? "256" : std::getenv(name);
    return std::strcmp(name, "OPENBLAS_NUM_THREADS") ? nullptr : "1";
}

// The blocked routines whose updates are products as deep as a block. Each falls back on a smaller block if its
// workspace is too small for ours.
constexpr char kBlocked[][6] = {"GEQRF", "GERQF", "GELQF", "GEQLF", "GEHRD", "GEBRD", "GETRI", "POTRF", "SYTRD", "HETRD",
                                "SYTRF", "HETRF", "SYGST", "HEGST", "ORGQR", "ORGRQ", "ORGLQ", "ORGQL", "ORMQR", "ORMRQ",
                                "ORMLQ", "ORMQL", "UNGQR", "UNGRQ", "UNGLQ", "UNGQL", "UNMQR", "UNMRQ", "UNMLQ", "UNMQL"};

using Ilaenv = Word (*)(const void*, const char*, const char*, const void*, const void*, const void*, const void*, Word, Word);

constexpr int kLibraries = 8;
struct {
    Ilaenv original;
    bool wide;
} libraries[kLibraries];

template <int Library>
Word ilaenv(const void* question, const char* name, const char* options, const void* n1, const void* n2, const void* n3,
            const void* n4, Word name_length, Word options_length) {
    const auto [original, wide] = libraries[Library];
    const Word answer = original(question, name, options, n1, n2, n3, n4, name_length, options_length);
    const char type = name[0] & ~32;
    if (load_integer(question, wide) != 1 || static_cast<int>(name_length) < 6 || (type != 'D' && type != 'Z')) return answer;
    // The second number is -1 for a square matrix, except that gehrd passes its first active row there.
    const i64 rows = load_integer(n1, wide), columns = strncasecmp(name + 1, "GEHRD", 5) ? load_integer(n2, wide) : -1;
    const i64 size = columns < 0 ? rows : std::min(rows, columns);
    const Policy* policy = size < 128 ? nullptr : emulating_policy();
    if (!policy || std::max(rows, columns) < policy->min_size) return answer;
    for (const char* blocked : kBlocked) {
        if (strncasecmp(name + 1, blocked, 5)) continue;
        // A panel is not emulated, so it should stay a small part of the matrix.
        i64 block = policy->block_size;
        while (block > 64 && size < 16 * block) block /= 2;
        return std::max<i64>(static_cast<int>(answer), size >= 3 * block ? block : 0);
    }
    return answer;
}

template <int... Library> constexpr std::array<Ilaenv, kLibraries> all_ilaenv(std::integer_sequence<int, Library...>) {
    return {ilaenv<Library>...};
}

}  // namespace

bool can_pin() {
#ifdef __x86_64__
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
    return true;
#endif
}

Word getenv_for_copy(bool pinned) { return reinterpret_cast<Word>(pinned ? variable<true> : variable<false>); }

Word ilaenv_for_copy(Word original, bool wide) {
    static constexpr auto entries = all_ilaenv(std::make_integer_sequence<int, kLibraries>());
    for (int i = 0; i < kLibraries; ++i) {
        if (!libraries[i].original) libraries[i] = {reinterpret_cast<Ilaenv>(original), wide};
        if (libraries[i].original == reinterpret_cast<Ilaenv>(original)) return reinterpret_cast<Word>(entries[i]);
    }
    throw std::runtime_error("too many OpenBLAS libraries are loaded");
}

}  // namespace ozblas::hooks
