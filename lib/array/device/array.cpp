#include "lib/array/device/array.h"

#include <cstring>

#include "lib/array/recovery/recovery.h"

namespace weft {
namespace {

u32 frames_for(const State& state, const Settings& settings) {
  return DirtyLog::frames_within((settings.cache_size - index_share(state, settings.cache_size)) /
                                 2);
}

}  // namespace

Array::Array(Volume& volume, LastingMemory& memory)
    : volume_(volume), log_(memory), device_(volume) {
  volume_.members().on_published([this] { note_published(); });
  volume_.on_invalidate([this] {
    if (layer_) layer_->cache.drop_clean();
  });
}

void Array::note_published() {
  log_.note_labels(volume_.state().confirmed, volume_.state().tail);
  device_.note_size_durable();
}

void Array::start_cache() {
  bool damaged = false;
  layer_ = std::make_unique<CacheLayer>(volume_, log_, damaged);
  device_.attach(*layer_);
  if (damaged) lost_unflushed_writes_ = true;
}

// The last run may have had a larger cache, and logged more blocks than this one holds.
Status Array::start_first_cache() {
  const auto frames = static_cast<u32>(2 * volume_.journal().intent_log().size());
  if (log_.frames() < frames && !log_.holds_writes()) {
    WEFT_TRY(log_.format(volume_.members().array_uuid(), volume_.state().activation, frames));
    note_published();
  }
  start_cache();
  return {};
}

// A block that is dirty in the cache already is at least as new there.
Task<Status> Array::take_up_logged_blocks(bool force) {
  bool dropped = false;
  Cache& cache = layer_->cache;
  IntentLog& log = volume_.journal().intent_log();
  for (const IntentLog::Intent* intent : log.durable()) {
    const LoggedBlock logged = intent->logged;
    if (const Frame* frame = cache.find(logged.block); frame != nullptr && frame->dirty()) continue;
    if (cache.available() == 0 && !force) {
      co_return fail(Errc::kRefused,
                     "the cache has no room for the writes in the journal; accept that some blocks "
                     "may be out of date with --force");
    }
    if (cache.available() == 0) {
      log.settle({.settled = {logged.block}, .settled_through = logged.serial});
      dropped = true;
      continue;
    }
    Pins pins(cache);
    Frame& frame = pins.take();
    std::memcpy(frame.contents, intent->contents.data(), kBlockSize);
    // A read-only start may lack the batch that settled it.
    if (volume_.read_only()) {
      cache.add_unsealed(frame, logged.block, logged.checksum);
    } else {
      cache.add_dirty(frame, logged.block, logged.checksum);
    }
    layer_->writeback.note_written({logged.block, logged.block + 1});
  }
  // Or a crash would bring them back, over newer writes.
  if (dropped && volume_.members().mode() == Mode::kWritable)
    co_return co_await volume_.journal().checkpoint();
  co_return Status();
}

Task<Result<OtherDisks>> Array::activate(std::vector<DiskPtr>& disks, ArrayChoice choice, Mode mode,
                                         bool force) {
  const bool resuming = layer_ != nullptr;
  const AssemblyOptions options{std::move(choice), volume_.read_only(), resuming};
  Result<Assembly> assembly = co_await assemble(disks, options);
  if (!assembly) co_return assembly.error();
  if (const std::string& name = assembly->state().name; name != options.array.name) {
    co_return fail(Errc::kNotFound,
                   "'{0}' has been renamed to '{1}'; use: weft start {1} MEMBER...",
                   options.array.name, name);
  }
  if (!force) WEFT_CO_TRY(assembly->quorum());
  WEFT_CO_TRY(attach_memory(*assembly, force));
  if (mode == Mode::kReadOnly && !assembly->quorum()) assembly->use_stale_members();
  disks.clear();
  {
    const Permit gate = co_await volume_.exclude_all();
    Status status = co_await activate_volume(*assembly, mode, force);
    if (status && !resuming) status = start_first_cache();
    if (status) status = co_await take_up_logged_blocks(force);
    if (!status) {
      if (volume_.members().mode() != Mode::kSuspended) volume_.members().suspend(status.error());
      disks = volume_.members().release();
      co_return volume_.members().suspension();
    }
  }
  if (!resuming) {
    for (const std::string& sentence : assembly->ignored_copies)
      volume_.events().announce("disk-ignored", sentence);
  }
  co_return OtherDisks{std::move(assembly->stale), assembly->saw_copies};
}

Status Array::attach_memory(const Assembly& assembly, bool force) {
  const State& state = assembly.state();
  using Left = DirtyLog::Left;
  const Left left = layer_ ? Left::kUsable : log_.resume(assembly.array);
  if (left == Left::kByAnotherVersion && (!force || volume_.read_only())) {
    return fail(Errc::kUnsupported,
                "another version of Weft left writes for '{}' in memory; start and stop the array "
                "with that version, or discard them with --force and without --read-only",
                state.name);
  }
  if (left == Left::kByAnotherArray && (!force || volume_.read_only())) {
    return fail(Errc::kRefused,
                "writes for another array named '{}' wait in memory; start and stop that one, or "
                "discard them with --force and without --read-only",
                state.name);
  }
  // Part of a mirror can open by itself, though it left before the rest went on.
  const bool outdated = left == Left::kUsable && log_.has_seen_newer(state.generation, state.tail);
  if (left == Left::kUsable && !outdated && log_.lists(state.activation)) return {};
  if (outdated && volume_.read_only() && log_.holds_writes()) {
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
  if (layer_) {
    return fail(Errc::kRefused,
                "the members found are out of date or were opened elsewhere meanwhile; connect the "
                "others, or stop this array and start it again");
  }
  lost_unflushed_writes_ = !state.clean;
  return log_.format(assembly.array, state.activation, frames_for(state, volume_.settings()));
}

Task<Status> Array::activate_volume(Assembly& assembly, Mode mode, bool force) {
  const bool clean = assembly.state().clean;
  std::optional<u64> activation;
  if (mode == Mode::kWritable) {
    activation = Loop::current().random();
    log_.expect_activation(assembly.state().activation, *activation);
  }
  volume_.members().activate(assembly, activation);
  volume_.configure(volume_.settings());
  // A trim that failed may have been committed all the same.
  volume_.invalidate_cache();
  WEFT_CO_TRY(co_await recover(volume_, !clean, force));
  if (activation) log_.confirm_activation(*activation);
  device_.note_size_durable();
  volume_.members().note_serving();
  co_return Status();
}

Task<std::vector<DiskPtr>> Array::release() {
  const Permit gate = co_await volume_.exclude_all();
  co_await volume_.journal().drain();
  co_return volume_.members().release();
}

Task<Status> Array::close() {
  device_.close();
  volume_.begin_closing();
  const Permit requests = co_await device_.quiesce();
  Status status;
  if (layer_) {
    status = co_await layer_->writeback.flush();
    co_await layer_->stop();
    if (status && volume_.members().mode() == Mode::kWritable) {
      const Transition stop = [](StateMachine& machine) { machine.stop_cleanly(); };
      status = co_await volume_.reconfigure(stop);
    }
    // After an unclean stop even an empty log has something to say: that nothing was lost.
    if (volume_.state().clean && status && layer_->cache.dirty() == 0) log_.discard();
    if (volume_.read_only() && lost_unflushed_writes_) log_.discard();
  }
  co_await release();
  co_return status;
}

bool Array::has_cache_of(u64 cache_size) const {
  return frames_for(volume_.state(), {.cache_size = cache_size}) == log_.frames();
}

Task<Status> Array::configure(Settings settings) {
  const u32 frames = frames_for(volume_.state(), settings);
  // Most settings need not wait for the requests under way, nor hold up the next.
  if (!device_.closed() && frames == log_.frames() && volume_.try_configure(settings))
    co_return Status();
  const Permit requests = co_await device_.quiesce();
  if (device_.closed()) co_return fail(Errc::kShutdown, "the array is stopping");
  if (frames != log_.frames()) WEFT_CO_TRY(co_await resize_cache(frames));
  const Permit gate = co_await volume_.exclude_all();
  const bool smaller = settings.cache_size < volume_.settings().cache_size;
  volume_.configure(settings);
  if (!smaller) co_return Status();
  co_await volume_.pages().make_room();
  release_idle_memory();
  co_return Status();
}

Task<Status> Array::resize_cache(u32 frames) {
  WEFT_CO_TRY(co_await layer_->writeback.flush());
  if (layer_->cache.dirty() > 0 || volume_.members().mode() == Mode::kSuspended) {
    co_return fail(Errc::kRefused, "the cache cannot change size while the array takes no writes");
  }
  co_await layer_->stop();
  const Permit gate = co_await volume_.exclude_all();
  const Membership& members = volume_.members();
  const u32 before = log_.frames();
  const Status status = log_.format(members.array_uuid(), members.state().activation, frames);
  // The memory that it had a moment ago is there to be had.
  if (!status) WEFT_CHECK(log_.format(members.array_uuid(), members.state().activation, before));
  note_published();
  start_cache();
  co_return status;
}

}  // namespace weft
