// Our own pool rather than OpenMP's, because libgomp hangs in a forked child.
#include "pool.hpp"

#ifndef _WIN32  // which has neither signal masks nor fork
#include <pthread.h>
#include <signal.h>
#endif

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <thread>

#include "float_mode.hpp"

namespace ozblas {
namespace {

constexpr double kPollSeconds = 0.05;
// Long enough to bridge the Python between two stages, and short enough to leave the cores to BLAS after.
constexpr double kSpinSeconds = 600e-6;

double now() { return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count(); }

template <class Done> bool spin_until(Done done) {
    for (const double end = now() + kSpinSeconds; !done(); std::this_thread::yield())
        if (now() > end) return false;
    return true;
}

// As log_tasks has set them.
std::atomic<TaskRecord*> records{nullptr};
std::atomic<i64> most_records{0}, record_count{0};
std::atomic<bool> tasks_in_turn{false};

struct Job {
    Team& team;
    i64 count;
    Team::Task task;
    void* context;
    std::atomic<i64> next{0};

    void work(int worker) {
        const DefaultFloatMode mode;
        TaskRecord* const log = records;
        for (i64 i; !team.stopping(worker) && (i = next++) < count;) {
            const double start = log ? now() : 0;
            task(context, i, worker);
            if (const i64 at = log ? record_count++ : 0; log && at < most_records) log[at] = {static_cast<double>(i), start, now()};
        }
    }
};

class Pool {
public:
    // Returns false, having done nothing, if the pool is busy.
    bool run(Job& job, int helpers) {
        if (busy_.exchange(true)) return false;
        {
            std::lock_guard<std::mutex> guard(mutex_);
            grow(helpers);
            job_ = &job, seats_ = helpers;
            ++generation_;
        }
        wake_.notify_all();
        job.work(0);
        seats_ = 0;
        const auto idle = [&] { return active_ == 0; };
        for (bool done = spin_until(idle); !done; job.team.stopping(0)) {
            std::unique_lock<std::mutex> guard(mutex_);
            done = done_.wait_for(guard, std::chrono::duration<double>(kPollSeconds), idle);
        }
        busy_ = false;
        return true;
    }

private:
    void grow(int helpers) {
        try {
            for (; size_ < helpers; ++size_) std::thread([this] { serve(); }).detach();
        } catch (const std::exception&) {
            // Fewer threads give the same result.
        }
    }

    void serve() {
#ifndef _WIN32
        sigset_t all;
        sigfillset(&all);
        pthread_sigmask(SIG_BLOCK, &all, nullptr);
#endif
        for (u64 seen = 0;;) {
            const auto called = [&] { return generation_ != seen; };
            if (!spin_until(called)) {
                std::unique_lock<std::mutex> guard(mutex_);
                wake_.wait(guard, called);
            }
            seen = generation_;
            // Joining takes no lock, for which many threads would queue. A thread counts as active before it asks
            // for a seat, so the caller cannot miss one that got a seat.
            ++active_;
            if (const int worker = seats_--; worker > 0) job_->work(worker);
            if (--active_ == 0) {
                std::lock_guard<std::mutex> guard(mutex_);
                done_.notify_one();
            }
        }
    }

    std::mutex mutex_;
    std::condition_variable wake_, done_;
    std::atomic<bool> busy_{false};
    std::atomic<u64> generation_{0};
    std::atomic<int> active_{0}, seats_{0};
    Job* job_ = nullptr;
    int size_ = 0;
};

// Never freed: its threads outlive static destructors. A forked child has none of them, and starts afresh.
Pool* pool = [] {
#ifndef _WIN32
    pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });
#endif
    return new Pool;
}();

}  // namespace

i64 log_tasks(TaskRecord* log, i64 room, bool in_turn) {
    most_records = room, records = log, tasks_in_turn = in_turn;
    return record_count.exchange(0);
}

Team::Team(int threads, bool (*interrupted)()) : threads_(threads), interrupted_(interrupted) {}

void Team::run(i64 count, Task task, void* context) {
    Job job{*this, count, task, context};
    const int helpers = static_cast<int>(std::min<i64>(threads_, count)) - 1;
    if (helpers < 1 || tasks_in_turn || !pool->run(job, helpers)) job.work(0);
}

bool Team::stopping(int worker) {
    if (worker == 0 && interrupted_ && !stopped() && now() > next_poll_) {
        if (next_poll_ > 0) __atomic_store_n(&stopped_, interrupted_(), __ATOMIC_RELAXED);
        next_poll_ = now() + kPollSeconds;
    }
    return stopped();
}

int Team::threads() const { return threads_; }

bool Team::stopped() const { return __atomic_load_n(&stopped_, __ATOMIC_RELAXED); }

void Team::lock(i64 key) {
    while (__atomic_test_and_set(&locks_[key % kLocks], __ATOMIC_ACQUIRE)) std::this_thread::yield();
}

void Team::unlock(i64 key) { __atomic_clear(&locks_[key % kLocks], __ATOMIC_RELEASE); }

}  // namespace ozblas
