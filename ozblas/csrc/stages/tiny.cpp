// Built once for each instruction set, which OZ_VECTORS names. The solvers themselves are in ../tiny.
#include "../tiny/cholesky.hpp"
#include "../tiny/determinant.hpp"
#include "../tiny/fit.hpp"
#include "../tiny/qr.hpp"
#include "../tiny/solve.hpp"
#include "../tiny/spectra.hpp"

namespace ozblas {
namespace {
namespace tiny {

bool decide(const Problem& p) {
    const bool real = p.parts == 1;
    switch (p.routine) {
        case TinyRoutine::det: return real ? det<Ball>(p) : det<ComplexBall>(p);
        case TinyRoutine::slogdet: return slogdet(p);
        case TinyRoutine::cholesky: return real ? cholesky<Ball>(p) : cholesky<ComplexBall>(p);
        case TinyRoutine::qr: return real ? qr<Ball>(p) : qr<ComplexBall>(p);
        case TinyRoutine::eigh: return eigh(p);
        case TinyRoutine::svd: return svd(p);
        default: return lstsq(p);
    }
}

i64 run(const TinyJob& job, Team& team) {
    constexpr i64 kMembersInTask = 32;
    i64 decided = 0;
    // The team has one thread. It sets the floating-point mode, and looks for an interrupt between tasks.
    team.run(ceil_div(job.count, kMembersInTask), [&](i64 task, int) {
        for (i64 index = task * kMembersInTask; index < smaller(job.count, (task + 1) * kMembersInTask); ++index) {
            const Problem problem(job, index);
            decided += job.routine == TinyRoutine::solve ? solve(problem) : (*problem.decided = decide(problem));
        }
    });
    return decided;
}

}  // namespace tiny
}  // namespace

const TinySolvers OZ_OWN(tiny) = {tiny::run};

}  // namespace ozblas
