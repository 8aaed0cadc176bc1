#include "hooks.h"

#include <atomic>
#include <cstring>
#include <stdexcept>

#include "assembly.h"
#include "callback.h"

namespace ozblas::hooks {
namespace {

#define OZ_HOOKS "4096"
constexpr int kHooks = 4096, kEntryBytes = 32;
constexpr int kBlasWords = 16;  // enough for every routine but the drivers

struct Hook {
    int routine;
    Word original;
    Convention convention;
    bool inner, bridged;
    std::atomic<const Copy*> copy;
    std::atomic<Word> inside;
};

Hook* table[kHooks];
int bound = 0;

// The driver that this thread is running, to which the BLAS calls inside it are charged.
struct Running {
    Account& account;
    Word callback;
};
thread_local Running* running = nullptr;

Account* running_account() { return running ? &running->account : nullptr; }

// Stands in for a driver's callback, which takes up to three addresses. An exception in one of SciPy's leaves the
// driver by longjmp, so no driver counts as running until it has returned.
Word call_back(Word first, Word second, Word third) {
    Running* const driver = std::exchange(running, nullptr);
    const Word answer = reinterpret_cast<Word (*)(Word, Word, Word)>(driver->callback)(first, second, third);
    return running = driver, answer;
}

i64 largest(const Shape& shape) { return std::max({shape[0], shape[1], shape[2]}); }

// A call from inside a copy. LAPACK's routines that have no hook of their own get no row, so their calls do.
Returned serve_inner(const Hook& hook, const Frame& frame) {
    Returned returned{};
    Args x{hook.convention.op, hook.convention.type};
    Shape shape{};
    x.c.data = reinterpret_cast<char*>(&returned);
    if (!read(hook.convention, frame, x, shape)) return call<kBlasWords>(hook.original, frame);
    Account* const driver = running_account();
    if (driver && driver->copy == hook.copy) return compute(*driver, x), returned;

    const Policy* policy = current_policy();
    const bool large = policy && largest(shape) >= policy->min_size;
    const bool covered = is_double(x.type) && (is_level3(x.op) || is_lapack(x.op)) && !hook.copy.load()->for_guests;
    const Outcome outcome = !covered ? Outcome::not_covered : large ? Outcome::no_large_product : Outcome::small;
    Account account{policy, hook.copy, hook.routine, kNoShape, large && covered, outcome, {}};
    compute(account, x);
    if (policy) count(hook.routine, kNoShape, account.outcome, account.work);
    return returned;
}

// Why a program's BLAS call is not emulated, or `emulated` if it should be.
Outcome judge(const Policy* policy, const Args& x, const Shape& shape, const Copy* copy) {
    if (!policy) return Outcome::uncounted;
    const bool covered = x.op == Op::trsm ? copy && is_double(x.type) : policy->exact || (is_double(x.type) && is_level3(x.op));
    if (!covered) return Outcome::not_covered;
    if (largest(shape) < policy->min_size) return Outcome::small;
    return volume(x) == 0 || is_zero(x.alpha) ? Outcome::empty : Outcome::emulated;
}

Returned serve_blas(const Hook& hook, const Frame& frame) {
    const Policy* policy = current_policy();
    const Copy* copy = hook.copy.load(std::memory_order_relaxed);
    Returned returned{};
    Args x{hook.convention.op, hook.convention.type};
    Account account{policy, copy, hook.routine, {}, false, {}, {}};
    x.c.data = reinterpret_cast<char*>(&returned);
    if (!read(hook.convention, frame, x, account.shape)) {
        if (policy) count(hook.routine, account.shape, Outcome::invalid, {});
        return call<kBlasWords>(hook.original, frame);
    }
    account.outcome = judge(policy, x, account.shape, copy);
    bool done = false;
    if (account.outcome == Outcome::emulated && x.op == Op::trsm) {
        account.outcome = Outcome::no_large_product;
        account.emulating = std::min(x.m, x.n) * parts_of(x.type) >= policy->inner_side;
    } else if (account.outcome == Outcome::emulated) {
        account.outcome = Outcome::not_covered;
        done = emulate(account, x);
        if (done && hook.convention.cblas) raise_flags(x);
        if (done && policy->exact) account.outcome = Outcome::rounded;
    }
    if (!done && (account.emulating || (copy && copy->pinned))) {
        compute(account, x);
    } else {
        account.add(x.type, volume(x), is_level3(x.op));
        if (!done) returned = call<kBlasWords>(hook.original, frame);
    }
    count(hook.routine, account.shape, account.outcome, account.work);
    return returned;
}

// NumPy's convolutions make a dot product for each entry of their result, so these take a short cut where they can.
// Returns the routine that should compute this call, which it has counted, or 0.
Word passed_dot_product(const Hook& hook, Word length) {
    const Policy* policy = current_policy();
    if (!policy || policy->exact) return 0;
    const Convention& how = hook.convention;
    const i64 n = load_integer(how.cblas ? &length : reinterpret_cast<const void*>(length), how.wide);
    count(hook.routine, {n, 0, 0}, Outcome::not_covered, {Account::operations_in(how.type, std::max<i64>(n, 0)), 0, 0, 0});
    const Copy* copy = hook.copy.load(std::memory_order_relaxed);
    return copy && copy->pinned ? hook.inside.load(std::memory_order_relaxed) : hook.original;
}

// Runs a driver in the copy if it is pinned or if products are to be emulated, and in the library itself otherwise.
void run_lapack(const Hook& hook, const Frame& frame, Account& account) {
    if (!account.copy || !(account.emulating || account.copy->pinned)) return void(call(hook.original, frame));
    Running driver{account, 0};
    Frame passed = frame;
    if (const auto place = hook.convention.signature.find('f'); place != std::string::npos)
        driver.callback = std::exchange(passed.words[place], reinterpret_cast<Word>(call_back));
    Running* const outer = std::exchange(running, &driver);
    call(hook.inside.load(std::memory_order_relaxed), passed);
    running = outer;
}

Outcome run_driver(int number, const Frame& frame, const Policy* policy, bool may_audit) {
    const Hook& hook = *table[number];
    Account account{policy, hook.copy.load(std::memory_order_relaxed), hook.routine, {}, false, Outcome::uncounted, {}};
    i64 depth = 0;
    const bool works = read_shape(hook.convention, frame, account.shape, depth);
    if (policy) {
        const i64 size = largest(account.shape);
        const bool bridged = hook.bridged && (policy->bridge || !account.copy);
        const bool covered = is_double(hook.convention.type) && (account.copy || bridged);
        // A thin call has no large product. In a pinned copy it is still cut as if it had, which its bits depend on.
        const bool pinned = account.copy && account.copy->pinned && !bridged;
        const bool deep = pinned || depth * parts_of(hook.convention.type) >= policy->inner_side;
        const bool wanted = covered && deep && size >= policy->min_size && size >= policy->inner_side;
        account.outcome = !covered ? Outcome::not_covered : size < policy->min_size ? Outcome::small : Outcome::no_large_product;
        // A workspace query goes where the work will, since the block size differs. Python needs no workspace.
        account.emulating = wanted && !bridged;
        if (wanted && works && may_audit && policy->audit) {
            const Outcome audited = call_python(Handler::audit, "(in)", number, &frame);
            if (audited == Outcome::emulated) return audited;
            if (audited == Outcome::interrupted) return run_driver(number, frame, nullptr, false);
        }
        if (wanted && works && bridged) {
            account.outcome = call_python(Handler::bridge, "(in)", number, &frame);
            if (account.outcome == Outcome::emulated) return count(hook.routine, account.shape, account.outcome, {}), account.outcome;
        }
    }
    run_lapack(hook, frame, account);
    if (works) count(hook.routine, account.shape, account.outcome, account.work);
    return account.outcome;
}

// Every hook has the longest signature. For a shorter routine the surplus arguments are whatever lies in the
// registers and on the stack, which is what the original would have found there too.
template <class Positions> struct Entry;

template <std::size_t... Position> struct Entry<std::index_sequence<Position...>> {
    __attribute__((no_sanitize("address"))) static Returned enter(WordAt<Position>... words, double alpha, double beta, float bits) {
        const int number = __builtin_bit_cast(int, bits);
        const Hook& hook = *table[number];
        Frame frame;
        frame.scalars[0] = alpha, frame.scalars[1] = beta;
        ((Position < kBlasWords ? frame.words[Position] = words : 0), ...);
        if (hook.convention.op == Op::driver) {
            ((Position >= kBlasWords ? frame.words[Position] = words : 0), ...);
            return run_driver(number, frame, current_policy(), true), Returned{};
        }
        if (hook.convention.op == Op::dot)
            if (const Word routine = passed_dot_product(hook, frame.words[0])) return call<6>(routine, frame);
        return hook.inner ? serve_inner(hook, frame) : serve_blas(hook, frame);
    }

    static Returned enter_from_memory(const Word* words, int number) {
        return enter(words[Position]..., 0, 0, __builtin_bit_cast(float, number));
    }
};

}  // namespace

// Each hook is a few instructions. They put its number in the third floating-point argument, which no routine has,
// and jump to the one function above.
extern "C" {
OZ_HIDDEN extern const char ozblas_entries[];
#ifndef _WIN32
OZ_HIDDEN __attribute__((used)) auto* ozblas_enter = Entry<std::make_index_sequence<kWords>>::enter;
#else
__attribute__((used)) auto* ozblas_enter = Entry<std::make_index_sequence<kWords>>::enter_from_memory;
// Windows has no such spare argument. But its callers leave room to store the first four words before the others.
asm(".text\n.seh_proc ozblas_gather\nozblas_gather:\n"
    "mov %rcx, 8(%rsp)\n mov %rdx, 16(%rsp)\n mov %r8, 24(%rsp)\n mov %r9, 32(%rsp)\n"
    "sub $40, %rsp\n.seh_stackalloc 40\n.seh_endprologue\n"
    "lea 48(%rsp), %rcx\n mov %r11d, %edx\n call *ozblas_enter(%rip)\n nop\n add $40, %rsp\n ret\n.seh_endproc\n");
#endif
}

asm(OZ_BEGIN_CODE ".balign 32\n" OZ_SYMBOL("ozblas_entries")
    ".set .Lhook, 0\n.rept " OZ_HOOKS "\n"
#if defined(_WIN32)
    "mov $.Lhook, %r11d\n jmp ozblas_gather\n"
#elif defined(__x86_64__)
    "endbr64\n mov $.Lhook, %r11d\n movd %r11d, %xmm2\n jmp *ozblas_enter(%rip)\n"
#else
    "hint 34\n mov w16, #.Lhook\n fmov s2, w16\n adrp x16, ozblas_enter\n ldr x16, [x16, :lo12:ozblas_enter]\n br x16\n"
#endif
    ".balign 32\n.set .Lhook, .Lhook + 1\n.endr\n" OZ_END_CODE);

int bind(const std::string& name, Word original, Convention convention, bool inner, bool bridged) {
    if (bound == kHooks) throw std::runtime_error("the interposer has no hook left for another BLAS library");
    table[bound] = new Hook{routine_number(name), original, std::move(convention), inner, bridged, {nullptr}, {0}};
    return bound++;
}

Word address(int hook) { return reinterpret_cast<Word>(ozblas_entries) + hook * kEntryBytes; }

void set_copy(int hook, const Copy* copy, Word inside) {
    if (hook < 0 || hook >= bound) throw std::out_of_range("no such hook");
    if (copy) table[hook]->inside = inside;  // a call on its way may still read it after the copy has gone
    table[hook]->copy = copy;
}

Outcome run_audited(int hook, const Frame& frame, bool native) {
    const bool own_calls = set_own_calls(native);
    const Outcome outcome = run_driver(hook, frame, current_policy(), false);
    set_own_calls(own_calls);
    return outcome;
}

const Policy* emulating_policy() {
    if (const Account* driver = running_account()) return driver->emulating ? driver->policy : nullptr;
    return current_policy();
}

}  // namespace ozblas::hooks
