// The thread pool, as the stages see it. No standard header: files built for one instruction set include this.
#pragma once

#include "shared/scalar.hpp"

namespace ozblas {

// The threads of one call. The caller is worker 0.
class Team {
public:
    using Task = void (*)(void* context, i64 task, int worker);

    // `interrupted` is called on the caller's thread, about 20 times a second. It may be null.
    Team(int threads, bool (*interrupted)());

    // Runs tasks 0 to count - 1, or some of them if the call is interrupted. While another call has the
    // pool, the caller runs them all itself.
    void run(i64 count, Task task, void* context);

    template <class F> void run(i64 count, F body) {
        run(count, [](void* f, i64 task, int worker) { (*static_cast<F*>(f))(task, worker); }, &body);
    }

    int threads() const;

    // Whether to give up. A long task asks now and then.
    bool stopping(int worker);
    bool stopped() const;

    // Tasks that write to the same memory hold the same key while they do.
    void lock(i64 key);
    void unlock(i64 key);

private:
    static constexpr int kLocks = 256;

    int threads_;
    bool (*interrupted_)();
    double next_poll_ = 0;  // 0 until the first task starts the clock
    bool stopped_ = false;
    bool locks_[kLocks] = {};
};

// A task's number within its `run`, and the seconds on the steady clock at which it began and ended.
struct TaskRecord {
    double task, start, end;
};

// For benchmarks: records up to `room` tasks from now on, or none if `log` is null. With `in_turn`, the caller of a
// step runs all its tasks. Returns how many ran under the previous log. No call may be running.
i64 log_tasks(TaskRecord* log, i64 room, bool in_turn);

}  // namespace ozblas
