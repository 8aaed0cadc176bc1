#include "tallies.h"

#include <atomic>
#include <stdexcept>

#include "assembly.h"
#include "policy.h"

namespace ozblas::hooks {
namespace {

#define OZ_TALLIES "16384"
constexpr int kTallies = 16384, kEntryBytes = 16;

struct {
    Word routine;
    std::atomic<u64> calls;
} table[kTallies];
int bound = 0;

}  // namespace

extern "C" {
OZ_HIDDEN __attribute__((used)) Word ozblas_tally(int number) {
    if (current_policy()) table[number].calls.fetch_add(1, std::memory_order_relaxed);
    return table[number].routine;
}
OZ_HIDDEN extern const char ozblas_tallies[];
}

// Each tally puts its number in a scratch register. The common part calls the function above with the argument
// registers saved, and then jumps, so that the routine finds its caller's stack and returns straight to it.
asm(OZ_BEGIN_CODE ".balign 16\n.Ltally:\n"
#if defined(_WIN32)
    ".seh_proc ozblas_count\nozblas_count:\n sub $136, %rsp\n.seh_stackalloc 136\n.seh_endprologue\n"
    ".set .Lat, 96\n.irp r, rcx, rdx, r8, r9\n mov %\\r, .Lat(%rsp)\n.set .Lat, .Lat + 8\n.endr\n"
    ".irp i, 0, 1, 2, 3\n movups %xmm\\i, 32 + 16 * \\i(%rsp)\n.endr\n"
    "mov %r11d, %ecx\n call ozblas_tally\n"
    ".set .Lat, 96\n.irp r, rcx, rdx, r8, r9\n mov .Lat(%rsp), %\\r\n.set .Lat, .Lat + 8\n.endr\n"
    ".irp i, 0, 1, 2, 3\n movups 32 + 16 * \\i(%rsp), %xmm\\i\n.endr\n"
    "add $136, %rsp\n rex.W jmp *%rax\n.seh_endproc\n"
#elif defined(__x86_64__)
    ".cfi_startproc\n sub $184, %rsp\n.cfi_adjust_cfa_offset 184\n"
    ".set .Lat, 128\n.irp r, rdi, rsi, rdx, rcx, r8, r9, rax\n mov %\\r, .Lat(%rsp)\n.set .Lat, .Lat + 8\n.endr\n"
    ".irp i, 0, 1, 2, 3, 4, 5, 6, 7\n movups %xmm\\i, 16 * \\i(%rsp)\n.endr\n"
    "mov %r11d, %edi\n call ozblas_tally\n mov %rax, %r11\n"
    ".set .Lat, 128\n.irp r, rdi, rsi, rdx, rcx, r8, r9, rax\n mov .Lat(%rsp), %\\r\n.set .Lat, .Lat + 8\n.endr\n"
    ".irp i, 0, 1, 2, 3, 4, 5, 6, 7\n movups 16 * \\i(%rsp), %xmm\\i\n.endr\n"
    "add $184, %rsp\n.cfi_adjust_cfa_offset -184\n jmp *%r11\n.cfi_endproc\n"
#else
    ".cfi_startproc\n sub sp, sp, #208\n.cfi_adjust_cfa_offset 208\n str x30, [sp, #200]\n.cfi_rel_offset x30, 200\n"
    ".irp i, 0, 1, 2, 3, 4, 5, 6, 7, 8\n str x\\i, [sp, #128 + 8 * \\i]\n.endr\n"
    ".irp i, 0, 1, 2, 3, 4, 5, 6, 7\n str q\\i, [sp, #16 * \\i]\n.endr\n"
    "mov w0, w16\n bl ozblas_tally\n mov x16, x0\n"
    ".irp i, 0, 1, 2, 3, 4, 5, 6, 7, 8\n ldr x\\i, [sp, #128 + 8 * \\i]\n.endr\n"
    ".irp i, 0, 1, 2, 3, 4, 5, 6, 7\n ldr q\\i, [sp, #16 * \\i]\n.endr\n"
    "ldr x30, [sp, #200]\n.cfi_restore x30\n add sp, sp, #208\n.cfi_adjust_cfa_offset -208\n br x16\n.cfi_endproc\n"
#endif
    ".balign 16\n" OZ_SYMBOL("ozblas_tallies")
    ".set .Lnumber, 0\n.rept " OZ_TALLIES "\n"
#ifdef __x86_64__
    "endbr64\n mov $.Lnumber, %r11d\n jmp .Ltally\n"
#else
    "hint 34\n mov w16, #.Lnumber\n b .Ltally\n"
#endif
    ".balign 16\n.set .Lnumber, .Lnumber + 1\n.endr\n" OZ_END_CODE);

std::pair<int, Word> bind_tally(Word routine) {
    if (bound == kTallies) throw std::runtime_error("the interposer cannot count the calls of another BLAS library");
    const int number = bound++;
    table[number].routine = routine;
    return {number, reinterpret_cast<Word>(ozblas_tallies) + number * kEntryBytes};
}

std::vector<std::pair<int, u64>> take_tallies() {
    std::vector<std::pair<int, u64>> called;
    for (int number = 0; number < bound; ++number)
        if (table[number].calls.load(std::memory_order_relaxed)) called.emplace_back(number, table[number].calls.exchange(0));
    return called;
}

}  // namespace ozblas::hooks
