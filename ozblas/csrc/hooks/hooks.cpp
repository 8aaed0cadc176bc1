#include "hooks.h"

#include <algorithm>
#include <atomic>
#include <limits>
#include <stdexcept>
#include <utility>

#include "callback.h"
#include "counts.h"

namespace ozblas::hooks {
namespace {

struct Hook {
    Word original;
    std::array<int, 3> dimensions;  // -1 where the routine has fewer
    int lwork;
    bool by_value;
    bool wide;
    std::atomic<std::int64_t> threshold;

    std::int64_t integer(const Frame& frame, int position) const {
        const Word word = frame.words[position];
        if (by_value) return wide ? static_cast<std::int64_t>(word) : static_cast<std::int32_t>(word);
        return wide ? *reinterpret_cast<std::int64_t*>(word) : *reinterpret_cast<std::int32_t*>(word);
    }
};

Hook table[kHooks];
int bound = 0;

// Set while this thread emulates a call, so that the BLAS and LAPACK calls it makes are not hooked again.
thread_local bool emulating = false;

bool emulated(int number, Frame& frame) {
    const Hook& hook = table[number];
    if (emulating) return false;
    // The original routine answers workspace queries: it may yet have to do the work.
    if (hook.lwork >= 0 && hook.integer(frame, hook.lwork) == -1) return false;

    Shape shape{};
    for (int i = 0; i < 3 && hook.dimensions[i] >= 0; ++i) shape[i] = hook.integer(frame, hook.dimensions[i]);
    if (std::max({shape[0], shape[1], shape[2]}) < hook.threshold.load(std::memory_order_relaxed)) {
        count(number, shape);
        return false;
    }
    emulating = true;
    const bool done = call_python(number, frame);
    emulating = false;
    return done;
}

template <std::size_t>
using WordAt = Word;

// Every hook has the longest signature. For a shorter routine the surplus arguments are whatever lies in
// the registers and on the stack, which is what the original would have found there too.
template <class Positions>
struct Entries;

template <std::size_t... Position>
struct Entries<std::index_sequence<Position...>> {
    using Function = double (*)(WordAt<Position>..., double, double);

    [[gnu::noinline]] static double serve(int number, Frame& frame) {
        if (emulated(number, frame)) return frame.result;
        const auto original = reinterpret_cast<Function>(table[number].original);
        return original(frame.words[Position]..., frame.scalars[0], frame.scalars[1]);
    }

    template <int Number>
    static double entry(WordAt<Position>... words, double alpha, double beta) {
        Frame frame{{words...}, {alpha, beta}, 0.0, false, false};
        return serve(Number, frame);
    }

    template <int... Number>
    static constexpr std::array<Function, kHooks> all(std::integer_sequence<int, Number...>) {
        return {entry<Number>...};
    }
};

constexpr auto entries =
    Entries<std::make_index_sequence<kWords>>::all(std::make_integer_sequence<int, kHooks>());

}  // namespace

int bind(Word original, Signature signature) {
    if (bound == kHooks) throw std::runtime_error("the interposer has no hook left for another BLAS library");
    Hook& hook = table[bound];
    signature.dimensions.resize(hook.dimensions.size(), -1);
    std::copy(signature.dimensions.begin(), signature.dimensions.end(), hook.dimensions.begin());
    hook.original = original;
    hook.lwork = signature.lwork;
    hook.by_value = signature.by_value;
    hook.wide = signature.wide;
    hook.threshold = std::numeric_limits<std::int64_t>::max();
    return bound++;
}

Word address(int hook) { return reinterpret_cast<Word>(entries.at(hook)); }

void set_threshold(int hook, std::int64_t size) {
    if (hook < 0 || hook >= bound) throw std::out_of_range("no such hook");
    table[hook].threshold = size;
}

}  // namespace ozblas::hooks
