#include "lib/array/device/array.h"

#include "lib/array/recovery/recovery.h"

namespace weft {
namespace {

u32 frames_for(const Settings& settings) {
  return DirtyLog::frames_within(settings.cache_size / 2);
}

}  // namespace

Array::Array(Host& host, const Settings& settings, bool read_only)
    : volume(host, settings), log_(host.memory()) {
  volume.read_only = read_only;
  volume.members.on_published = [this] {
    log_.note_labels(volume.members.state.confirmed, volume.members.state.tail);
    durable_blocks_ = volume.members.state.shapes[0].blocks;
  };
  volume.forget_cached = [this] {
    if (front_) front_->cache.drop_clean();
  };
}

u64 Array::optimal_io_size() const {
  return volume.members.state.shapes.back().geometry.data_blocks() * kBlockSize;
}

Task<Result<std::vector<Candidate>>> Array::open(std::vector<DiskPtr>& disks, std::string name,
                                                 Mode mode, bool force) {
  std::optional<Uuid> known;
  if (front_) known = volume.members.array;
  Result<Assembly> assembly = co_await assemble(disks, name, known);
  if (!assembly) co_return assembly.error();
  if (!force) WEFT_CO_TRY(assembly->quorum());
  WEFT_CO_TRY(attach_memory(*assembly, force));
  if (mode == Mode::kReadOnly && !assembly->quorum()) assembly->use_stale_members();
  disks.clear();
  {
    const Permit gate = co_await volume.exclude_all();
    const Status status = co_await open_assembled(*assembly, mode, force);
    if (!status) {
      if (volume.members.mode() != Mode::kSuspended) volume.members.suspend(status.error());
      disks = volume.members.release();
      co_return volume.members.suspension();
    }
  }
  if (!front_) {
    bool damaged = false;
    front_ = std::make_unique<Front>(volume, log_, volume.members.state.all_blocks().end, damaged);
    lost_unflushed_writes_ = lost_unflushed_writes_ || damaged;
  }
  co_return std::move(assembly->stale);
}

Status Array::attach_memory(const Assembly& assembly, bool force) {
  const State& state = assembly.state;
  using Left = DirtyLog::Left;
  const Left left = front_ ? Left::kUsable : log_.resume(assembly.array);
  if (left == Left::kByAnotherVersion && (!force || volume.read_only)) {
    return fail(Errc::kUnsupported,
                "another version of Weft left writes for '{}' in memory; start and stop the array "
                "with that version, or discard them with --force and without --read-only",
                state.name);
  }
  // Part of a mirror can open by itself, though it left before the rest went on.
  const bool outdated = left == Left::kUsable && log_.has_seen_newer(state.generation, state.tail);
  if (left == Left::kUsable && !outdated && log_.lists(state.activation)) return {};
  if (outdated && volume.read_only && log_.holds_writes()) {
    return fail(Errc::kNotFound,
                "the members of '{}' that were found are out of date, and writes for the others "
                "wait in memory; connect those, or discard the writes with --force and without "
                "--read-only",
                state.name);
  }
  if (outdated && !force) {
    return fail(Errc::kNotFound,
                "the members of '{}' that were found are out of date; connect the others, or "
                "accept the old contents with --force",
                state.name);
  }
  if (front_) {
    return fail(Errc::kRefused,
                "the members found are out of date or were opened elsewhere meanwhile; connect the "
                "others, or stop this array and start it again");
  }
  lost_unflushed_writes_ = !state.clean;
  return log_.format(assembly.array, state.activation, frames_for(volume.settings()));
}

Task<Status> Array::open_assembled(Assembly& assembly, Mode mode, bool force) {
  Membership& members = volume.members;
  members.adopt(assembly, mode);
  // A trim that failed may have been committed all the same.
  volume.forget_cached();
  State& state = members.state;
  const bool clean = state.clean;
  if (mode == Mode::kWritable) {
    const u64 activation = Loop::current().random();
    log_.expect_activation(std::exchange(state.activation, activation), activation);
    state.clean = false;
  }
  WEFT_CO_TRY(co_await recover(volume, !clean, force));
  if (mode == Mode::kWritable) log_.confirm_activation(state.activation);
  durable_blocks_ = state.shapes[0].blocks;
  members.note_serving();
  co_return Status();
}

Task<std::vector<DiskPtr>> Array::release() {
  const Permit gate = co_await volume.exclude_all();
  co_await volume.journal.drain();
  co_return volume.members.release();
}

Task<> Array::stop_front() {
  co_await front_->writeback.stop();
  co_await front_->reader.stop();
}

Task<Status> Array::close() {
  closed_ = true;
  volume.begin_closing();
  const Permit requests = co_await requests_.acquire_all();
  Status status;
  if (front_) {
    status = co_await front_->writeback.flush();
    co_await stop_front();
    if (status && volume.members.mode() == Mode::kWritable) {
      const std::function<void(Sequence)> mark_clean = [&](Sequence) {
        volume.members.state.clean = true;
      };
      status = co_await volume.reconfigure(mark_clean);
    }
    // After an unclean stop even an empty log has something to say: that nothing was lost.
    if (volume.members.state.clean && status && front_->cache.dirty() == 0) log_.discard();
    if (volume.read_only && lost_unflushed_writes_) log_.discard();
  }
  co_await release();
  co_return status;
}

Task<Status> Array::configure(Settings settings) {
  // Most settings need not wait for the requests under way, nor hold up the next.
  if (!closed_ && frames_for(settings) == log_.frames() && volume.try_configure(settings))
    co_return Status();
  const Permit requests = co_await requests_.acquire_all();
  if (closed_) co_return fail(Errc::kShutdown, "the array is stopping");
  if (frames_for(settings) != log_.frames())
    WEFT_CO_TRY(co_await resize_cache(frames_for(settings)));
  const Permit gate = co_await volume.exclude_all();
  const bool smaller = settings.cache_size < volume.settings().cache_size;
  volume.configure(settings);
  if (!smaller) co_return Status();
  co_await volume.members.pages.make_room();
  release_idle_memory();
  co_return Status();
}

Task<Status> Array::resize_cache(u32 frames) {
  WEFT_CO_TRY(co_await front_->writeback.flush());
  if (front_->cache.dirty() > 0 || volume.members.mode() == Mode::kSuspended) {
    co_return fail(Errc::kRefused, "the cache cannot change size while the array takes no writes");
  }
  co_await stop_front();
  const Permit gate = co_await volume.exclude_all();
  const Membership& members = volume.members;
  const u32 before = log_.frames();
  const Status status = log_.format(members.array, members.state.activation, frames);
  // The memory that it had a moment ago is there to be had.
  if (!status) WEFT_CHECK(log_.format(members.array, members.state.activation, before));
  members.on_published();
  bool damaged = false;
  front_ = std::make_unique<Front>(volume, log_, members.state.all_blocks().end, damaged);
  co_return status;
}

}  // namespace weft
