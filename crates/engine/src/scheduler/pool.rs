//! A pool of threads on which any number of tasks take turns. A task that has nothing to do holds no thread.
//!
//! A turn cannot be preempted, and one batch may run for hours. So the pool limits only the turns that have just
//! begun. One that outlasts its time slice, or blocks, keeps its thread and stops counting, and the next task gets
//! another thread. Short turns therefore share a few threads, and never wait for a long one to end.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tidemill_common::Result;

use super::threads::spawn_thread;

const TIME_SLICE: Duration = Duration::from_millis(10);
/// A thread that has been idle for this long ends, unless it is the last.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

/// Work that goes on for as long as its object exists. Its turns never overlap. A wake during a turn leads to
/// another turn, so none is lost. A turn may also come with no wake.
pub(crate) trait PooledTask: Send + 'static {
    /// Does one bounded piece of work, such as one batch. It must not panic.
    fn take_turn(&mut self) -> NextTurn;
}

pub(crate) enum NextTurn {
    /// After the tasks that are already waiting.
    Soon,
    WhenWoken,
    /// At this instant, or earlier if it is woken.
    At(Instant),
    /// The task is dropped.
    Never,
}

enum TaskSlot {
    Idle(Box<dyn PooledTask>),
    Queued(Box<dyn PooledTask>),
    Running { is_woken: bool },
}

/// A thread that waits to be called.
struct IdleThread {
    last_task: Option<u64>,
    call: Arc<Condvar>,
}

#[derive(Default)]
struct PoolState {
    tasks: BTreeMap<u64, TaskSlot>,
    last_task: u64,
    queue: VecDeque<u64>,
    /// The tasks that sleep, each with the instant of its next turn.
    timers: BTreeMap<u64, Instant>,
    /// For each running task that is not blocked, when its turn began.
    turns: BTreeMap<u64, Instant>,
    threads: Vec<JoinHandle<()>>,
    live_threads: usize,
    /// The one that has waited longest is first.
    idle_threads: Vec<IdleThread>,
    /// The threads that were woken or started for a task, and have yet to look at the queue.
    called_threads: usize,
    /// Whether the monitor will look at the queue again within a time slice.
    is_monitored: bool,
    is_closed: bool,
}

pub(crate) struct TaskPool {
    name: &'static str,
    /// How many turns may be within their time slice at once.
    width: usize,
    state: Mutex<PoolState>,
    monitor: Condvar,
}

struct TaskWaker {
    pool: Weak<TaskPool>,
    task: u64,
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        if let Some(pool) = self.pool.upgrade() {
            let mut state = pool.state.lock();
            state.wake(self.task);
            pool.call_thread(&mut state);
        }
    }
}

thread_local! {
    /// The pool and the task whose turn this thread is running.
    static CURRENT_TURN: RefCell<Option<(Arc<TaskPool>, u64)>> = const { RefCell::new(None) };
}

/// Runs `wait`, which blocks without using a core. If this is a task's turn, another task may start meanwhile.
pub(crate) fn blocking<T>(wait: impl FnOnce() -> T) -> T {
    let Some((pool, task)) = CURRENT_TURN.with_borrow(Clone::clone) else { return wait() };
    let mut state = pool.state.lock();
    let started = state.turns.remove(&task);
    pool.call_thread(&mut state);
    drop(state);
    let outcome = wait();
    if let Some(started) = started {
        pool.state.lock().turns.insert(task, started);
    }
    outcome
}

impl PoolState {
    fn wake(&mut self, id: u64) {
        let woken = match self.tasks.remove(&id) {
            Some(TaskSlot::Idle(task)) => {
                self.queue.push_back(id);
                TaskSlot::Queued(task)
            }
            Some(queued @ TaskSlot::Queued(_)) => queued,
            Some(TaskSlot::Running { .. }) => TaskSlot::Running { is_woken: true },
            None => return,
        };
        self.tasks.insert(id, woken);
    }

    /// How many more turns may begin now.
    fn vacancies(&self, width: usize) -> usize {
        if self.turns.len() < width {
            return width - self.turns.len();
        }
        // Many turns at once slow each other down. The slice grows with them, or the threads would multiply.
        let slice = TIME_SLICE * (self.turns.len() / width) as u32;
        let now = Instant::now();
        width.saturating_sub(self.turns.values().filter(|started| now - **started < slice).count())
    }

    fn begin_turn(&mut self, width: usize) -> Option<(u64, Box<dyn PooledTask>)> {
        if self.queue.is_empty() || self.vacancies(width) == 0 {
            return None;
        }
        let id = self.queue.pop_front()?;
        let Some(TaskSlot::Queued(task)) = self.tasks.insert(id, TaskSlot::Running { is_woken: false }) else {
            return None;
        };
        self.timers.remove(&id);
        self.turns.insert(id, Instant::now());
        Some((id, task))
    }

    /// Returns whether there was one. The allocator keeps freed memory for each thread, so a task needs less of it
    /// if it stays on the thread that it had.
    fn call_idle_thread(&mut self) -> bool {
        let task = self.queue.get(self.called_threads).copied();
        let own = self.idle_threads.iter().rposition(|thread| thread.last_task == task);
        let Some(position) = own.or(self.idle_threads.len().checked_sub(1)) else { return false };
        self.idle_threads.remove(position).call.notify_one();
        self.called_threads += 1;
        true
    }

    fn call_all_threads(&mut self) {
        while self.call_idle_thread() {}
    }

    fn is_finished(&self) -> bool {
        self.is_closed && self.tasks.is_empty()
    }
}

impl TaskPool {
    pub fn start(name: &'static str, width: usize) -> Result<Arc<Self>> {
        let pool = Arc::new(Self { name, width, state: Mutex::default(), monitor: Condvar::new() });
        let monitored = Arc::clone(&pool);
        let monitor = spawn_thread("monitor", move || monitored.run_monitor())?;
        let mut state = pool.state.lock();
        state.threads.push(monitor);
        // With one thread for sure, tasks still run if no further one can be started.
        let started = pool.start_thread(&mut state);
        drop(state);
        if started.is_err() {
            pool.close();
        }
        started.map(|()| pool)
    }

    /// The task has its first turn when it is first woken.
    pub fn add(self: &Arc<Self>, task: impl PooledTask) -> Waker {
        let mut state = self.state.lock();
        state.last_task += 1;
        let id = state.last_task;
        state.tasks.insert(id, TaskSlot::Idle(Box::new(task)));
        Waker::from(Arc::new(TaskWaker { pool: Arc::downgrade(self), task: id }))
    }

    /// Wakes every task, and waits until all have ended. They must have been told to end.
    pub fn close(self: &Arc<Self>) {
        let mut state = self.state.lock();
        state.is_closed = true;
        for id in state.tasks.keys().copied().collect::<Vec<_>>() {
            state.wake(id);
        }
        state.call_all_threads();
        self.monitor.notify_one();
        while let Some(thread) = state.threads.pop() {
            MutexGuard::unlocked(&mut state, || thread.join().ok());
        }
    }

    /// Gets a thread for the queue if a turn may begin, and has the monitor watch what stays in the queue.
    fn call_thread(self: &Arc<Self>, state: &mut PoolState) {
        if state.queue.len() <= state.called_threads {
            return;
        }
        if state.vacancies(self.width) > state.called_threads && !state.call_idle_thread() {
            // The monitor tries again if this fails.
            self.start_thread(state).ok();
        }
        if state.queue.len() > state.called_threads && !state.is_monitored {
            state.is_monitored = true;
            self.monitor.notify_one();
        }
    }

    fn start_thread(self: &Arc<Self>, state: &mut PoolState) -> Result<()> {
        for ended in state.threads.extract_if(.., |thread| thread.is_finished()) {
            ended.join().ok();
        }
        let pool = Arc::clone(self);
        state.threads.push(spawn_thread(self.name, move || pool.run_turns())?);
        state.live_threads += 1;
        state.called_threads += 1;
        Ok(())
    }

    fn run_turns(self: &Arc<Self>) {
        let call = Arc::new(Condvar::new());
        let mut last_task = None;
        let mut state = self.state.lock();
        state.called_threads -= 1;
        while !state.is_finished() {
            if let Some((id, task)) = state.begin_turn(self.width) {
                self.call_thread(&mut state);
                self.run_turn(&mut state, id, task);
                last_task = Some(id);
                continue;
            }
            // What waits for a vacancy needs the monitor, since every running turn may be a long one.
            self.call_thread(&mut state);
            state.idle_threads.push(IdleThread { last_task, call: Arc::clone(&call) });
            call.wait_for(&mut state, IDLE_TIMEOUT);
            // Whoever calls a thread takes it off the list.
            let Some(position) = state.idle_threads.iter().position(|idle| Arc::ptr_eq(&idle.call, &call)) else {
                state.called_threads -= 1;
                continue;
            };
            state.idle_threads.remove(position);
            if state.live_threads > 1 && state.queue.is_empty() {
                break;
            }
        }
        state.live_threads -= 1;
        if state.is_finished() {
            state.call_all_threads();
            self.monitor.notify_one();
        }
    }

    fn run_turn(self: &Arc<Self>, state: &mut MutexGuard<'_, PoolState>, id: u64, mut task: Box<dyn PooledTask>) {
        let (next, task) = MutexGuard::unlocked(state, || {
            CURRENT_TURN.set(Some((Arc::clone(self), id)));
            let next = task.take_turn();
            CURRENT_TURN.set(None);
            // Dropping a task can take long, so that is done outside the lock too.
            let goes_on = !matches!(next, NextTurn::Never);
            (next, goes_on.then_some(task))
        });
        state.turns.remove(&id);
        let is_woken = matches!(state.tasks.remove(&id), Some(TaskSlot::Running { is_woken: true }));
        let Some(task) = task else { return };
        state.tasks.insert(id, TaskSlot::Idle(task));
        if is_woken || matches!(next, NextTurn::Soon) {
            state.wake(id);
        } else if let NextTurn::At(instant) = next {
            state.timers.insert(id, instant);
            self.monitor.notify_one();
        }
    }

    /// Wakes sleeping tasks, and finds threads for the queue as time slices run out.
    fn run_monitor(self: &Arc<Self>) {
        let mut state = self.state.lock();
        while !state.is_finished() {
            let now = Instant::now();
            let due: Vec<u64> = state.timers.extract_if(.., |_, instant| *instant <= now).map(|(id, _)| id).collect();
            for id in due {
                state.wake(id);
            }
            state.is_monitored = !state.queue.is_empty();
            self.call_thread(&mut state);
            let next_look = state.is_monitored.then(|| now + TIME_SLICE);
            match state.timers.values().copied().chain(next_look).min() {
                Some(instant) => {
                    self.monitor.wait_until(&mut state, instant);
                }
                None => self.monitor.wait(&mut state),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::sync::mpsc;

    use super::*;

    impl<F: FnMut() -> NextTurn + Send + 'static> PooledTask for F {
        fn take_turn(&mut self) -> NextTurn {
            self()
        }
    }

    #[test]
    fn many_short_tasks_share_a_few_threads() {
        let pool = TaskPool::start("test", 2).unwrap();
        let (sender, threads) = mpsc::channel();
        for _ in 0..1000 {
            let sender = sender.clone();
            let mut turns = 0;
            pool.add(move || {
                sender.send(std::thread::current().id()).unwrap();
                turns += 1;
                if turns < 3 { NextTurn::Soon } else { NextTurn::Never }
            })
            .wake();
        }
        let used: BTreeSet<String> = threads.iter().take(3000).map(|id| format!("{id:?}")).collect();
        pool.close();
        assert!(used.len() < 100, "{}", used.len());
    }

    #[test]
    fn turns_that_do_not_end_keep_no_other_task_waiting() {
        let pool = TaskPool::start("test", 1).unwrap();
        let (started, starts) = mpsc::channel();
        let mut releases = Vec::new();
        for number in 0..5 {
            let (release, released) = mpsc::channel::<()>();
            releases.push(release);
            let started = started.clone();
            pool.add(move || {
                started.send(number).unwrap();
                if number % 2 == 0 {
                    released.recv().ok()
                } else {
                    blocking(|| released.recv().ok())
                };
                NextTurn::Never
            })
            .wake();
        }
        assert_eq!(starts.iter().take(5).collect::<BTreeSet<_>>().len(), 5);
        drop(releases);
        pool.close();
    }

    #[test]
    fn a_wake_during_a_turn_and_a_timer_each_bring_another_turn() {
        let pool = TaskPool::start("test", 1).unwrap();
        let (turned, turns) = mpsc::channel();
        let (go_on, may_go_on) = mpsc::channel();
        let mut script = [NextTurn::WhenWoken, NextTurn::At(Instant::now() + TIME_SLICE), NextTurn::Never].into_iter();
        let waker = pool.add(move || {
            turned.send(()).unwrap();
            may_go_on.recv().unwrap_or(());
            script.next().unwrap()
        });
        waker.wake_by_ref();
        turns.recv().unwrap();
        waker.wake_by_ref();
        go_on.send(()).unwrap();
        drop(go_on);
        assert_eq!(turns.iter().count(), 2);
        pool.close();
    }
}
