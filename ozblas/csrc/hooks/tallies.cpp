#include "tallies.h"

#include <atomic>
#include <stdexcept>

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
__attribute__((used, visibility("hidden"))) Word ozblas_tally(int number) {
    if (current_policy()) table[number].calls.fetch_add(1, std::memory_order_relaxed);
    return table[number].routine;
}
__attribute__((visibility("hidden"))) extern const char ozblas_tallies[];
}

// Each tally puts its number in a scratch register. The common part calls the function above with the argument
// registers saved, and then jumps, so that the routine finds its caller's stack and returns straight to it.
asm(".pushsection .text\n.balign 16\n.Ltally:\n.cfi_startproc\n"
#ifdef __x86_64__
    "sub $184, %rsp\n.cfi_adjust_cfa_offset 184\n"
    ".set .Lat, 128\n.irp r, rdi, rsi, rdx, rcx, r8, r9, rax\n mov %\\r, .Lat(%rsp)\n.set .Lat, .Lat + 8\n.endr\n"
    ".irp i, 0, 1, 2, 3, 4, 5, 6, 7\n movups %xmm\\i, 16 * \\i(%rsp)\n.endr\n"
    "mov %r11d, %edi\n call ozblas_tally\n mov %rax, %r11\n"
    ".set .Lat, 128\n.irp r, rdi, rsi, rdx, rcx, r8, r9, rax\n mov .Lat(%rsp), %\\r\n.set .Lat, .Lat + 8\n.endr\n"
    ".irp i, 0, 1, 2, 3, 4, 5, 6, 7\n movups 16 * \\i(%rsp), %xmm\\i\n.endr\n"
    "add $184, %rsp\n.cfi_adjust_cfa_offset -184\n jmp *%r11\n"
#else
    "sub sp, sp, #208\n.cfi_adjust_cfa_offset 208\n str x30, [sp, #200]\n.cfi_rel_offset x30, 200\n"
    ".irp i, 0, 1, 2, 3, 4, 5, 6, 7, 8\n str x\\i, [sp, #128 + 8 * \\i]\n.endr\n"
    ".irp i, 0, 1, 2, 3, 4, 5, 6, 7\n str q\\i, [sp, #16 * \\i]\n.endr\n"
    "mov w0, w16\n bl ozblas_tally\n mov x16, x0\n"
    ".irp i, 0, 1, 2, 3, 4, 5, 6, 7, 8\n ldr x\\i, [sp, #128 + 8 * \\i]\n.endr\n"
    ".irp i, 0, 1, 2, 3, 4, 5, 6, 7\n ldr q\\i, [sp, #16 * \\i]\n.endr\n"
    "ldr x30, [sp, #200]\n.cfi_restore x30\n add sp, sp, #208\n.cfi_adjust_cfa_offset -208\n br x16\n"
#endif
    ".cfi_endproc\n.balign 16\n.globl ozblas_tallies\n.hidden ozblas_tallies\nozblas_tallies:\n"
    ".set .Lnumber, 0\n.rept " OZ_TALLIES "\n"
#ifdef __x86_64__
    "endbr64\n mov $.Lnumber, %r11d\n jmp .Ltally\n"
#else
    "hint 34\n mov w16, #.Lnumber\n b .Ltally\n"
#endif
    ".balign 16\n.set .Lnumber, .Lnumber + 1\n.endr\n.popsection");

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
