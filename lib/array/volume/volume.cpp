#include "lib/array/volume/volume.h"

#include <algorithm>
#include <bit>

#include "lib/model/hard_disks.h"

namespace weft {
namespace {

constexpr u64 kBaseWorkMemory = 4 * kMiB;
constexpr size_t kPagesWrittenAhead = 256;  // Of one member at a time. Fewer are left as they are.
constexpr int kMostPassesAhead = 3;

bool is_job(Access access) { return access == Access::kJobRead || access == Access::kJobWrite; }
bool is_write(Access access) { return access == Access::kWrite || access == Access::kJobWrite; }

IoClass class_of(Access access) { return is_job(access) ? IoClass::kJob : IoClass::kClient; }

// What an operation on so many lanes takes besides its buffers: coroutines, locations, and for each
// block its entries, its transfers and its place in an update.
u64 bookkeeping_for(const Shape& shape, u64 lanes) {
  const Code& code = shape.code();
  lanes = std::clamp<u64>(lanes, 1, shape.geometry.lanes());
  return 8 * kKiB + code.width() * sizeof(StripeMap::value_type) +
         lanes * (512 + u64{code.positions()} * 256);
}

}  // namespace

u64 index_share(const State& state, u64 cache_size) {
  if (state.format == 1) return 0;
  const Shape& shape = state.shapes.back();
  const u64 members = shape.current.members.size();
  u64 working = Settings().cache_size;
  if (has_tiles_in_order(shape.layout()))
    working = std::max(working, members * hard_disk_cache(shape.ring * kBlockSize));
  // A small index fits among the other pages.
  const u64 wanted = PageCache::bytes_for(members * inner_pages_for(shape.ring));
  return round_down(std::min(wanted, cache_size - std::min(cache_size, working)), 16 * kMiB);
}

Volume::Volume(Host& host, const Settings& settings, bool read_only)
    : read_only_(read_only), events_(host, machine_.state()) {
  configure(settings);
}

void Volume::configure(const Settings& settings) {
  settings_ = settings;
  // Long runs on every member take much memory. A sixteenth is then left over, because buffers and
  // bookkeeping peak at different times, and what one has freed the other cannot use.
  const u64 index = index_share(state(), settings.cache_size);
  const u64 sixteenth = (settings.cache_size - index) / 16;
  pages_.resize(sixteenth * (members_.rotating() ? 2 : 4), index);
  const u64 for_work = kBaseWorkMemory + sixteenth * (members_.rotating() ? 5 : 4);
  if (for_work != memory_.size()) memory_.resize(for_work);
  journal_.set_batch_goal(2 * sixteenth / kBlockSize);
  plans_.clear();
  changed_.notify_all();
}

bool Volume::try_configure(const Settings& settings) {
  if (settings.cache_size != settings_.cache_size || settings.strategy != settings_.strategy ||
      settings.objective != settings_.objective) {
    return false;
  }
  settings_ = settings;
  changed_.notify_all();
  return true;
}

u64 Volume::most_read_ahead() const {
  u64 blocks = ~u64{0};
  for (const Shape& shape : state().shapes) {
    const u64 stripes = memory_.read_quota() / 2 / bookkeeping_for(shape, shape.geometry.lanes());
    blocks = std::min(blocks, std::max<u64>(stripes, 1) * shape.geometry.data_blocks());
  }
  return blocks;
}

u64 Volume::leaves_at_once() const {
  const u64 share = pages_.capacity() / std::max<u64>(members_.open_ids().size(), 1);
  return std::bit_floor(std::clamp<u64>(share / 4, 1, kFanout));
}

Plans& Volume::plans(const Shape& shape) {
  const CodePtr& code = shape.geometry.code;
  for (const auto& [known, plans] : plans_) {
    if (known == code) return *plans;
  }
  std::erase_if(plans_, [&](const auto& entry) {
    return std::ranges::none_of(
        state().shapes, [&](const Shape& held) { return held.geometry.code == entry.first; });
  });
  return *plans_.emplace_back(code, std::make_unique<Plans>(code, settings_)).second;
}

Task<> Volume::write_tables_ahead() {
  for (int pass = 0; pass < kMostPassesAhead; ++pass) {
    std::map<MemberId, std::vector<u64>> dirty;
    size_t most = 0;
    for (const MemberId id : members_.open_ids()) {
      dirty[id] = members_.member(id)->table.dirty_pages();
      most = std::max(most, dirty[id].size());
    }
    if (most <= kPagesWrittenAhead) co_return;
    for (size_t done = 0; done < most; done += kPagesWrittenAhead) {
      const Permit gate = co_await enter();
      const Permit no_evictions = co_await pages_.hold_writes();
      if (!allows(Access::kJobWrite)) co_return;
      Group writes;
      for (const auto& [id, keys] : dirty) {
        Member* member = members_.live(id);
        if (member == nullptr || keys.size() <= done) continue;
        const auto some =
            std::span(keys).subspan(done, std::min(kPagesWrittenAhead, keys.size() - done));
        writes.spawn(member->table.write_pages({some.begin(), some.end()}));
      }
      co_await writes.join();
    }
  }
}

Task<> Volume::load_index(const bool& stopping) {
  bool more = state().format >= 2;
  for (u64 group = 0; more && !stopping; ++group) {
    co_await yield();
    const Permit gate = co_await enter();
    more = false;
    Group loads;
    for (Member* member : members_.live_members()) {
      if (group >= member->table.index_groups() || !allows(Access::kRead) ||
          !pages_.has_room_for_inner(
              (loads.running() + 1) *
              std::min(kFanout, inner_pages_for(member->areas().entries())))) {
        continue;
      }
      loads.spawn(member->table.load_index(group));
      more = true;
    }
    co_await loads.join();
  }
}

Task<Status> Volume::reconfigure(Transition change) {
  co_await write_tables_ahead();
  const Permit gate = co_await exclude_all();
  co_return co_await reconfigure_excluded(std::move(change));
}

Task<Status> Volume::reconfigure_excluded(Transition change) {
  if (!allows(Access::kJobWrite)) co_return co_await wait_until_allowed(Access::kJobWrite);
  const Transition apply = [&](StateMachine& machine) {
    change(machine);
    members_.note_change();
  };
  co_return co_await journal_.checkpoint(apply, Barrier::kQuiesced);
}

Task<Status> Volume::save(Transition change) {
  co_await write_tables_ahead();
  const Permit gate = co_await enter();
  if (!allows(Access::kJobWrite)) co_return co_await wait_until_allowed(Access::kJobWrite);
  co_return co_await journal_.checkpoint(std::move(change));
}

bool Volume::allows(Access access) const {
  if (access == Access::kRead) return members_.mode() != Mode::kSuspended;
  return members_.mode() == Mode::kWritable && (is_job(access) || members_.whole());
}

Task<Status> Volume::wait_until_allowed(Access access) {
  while (!allows(access)) {
    if (read_only_ && access != Access::kRead) {
      co_return fail(Errc::kPermission,
                     "the array is read-only; start it again without --read-only");
    }
    if (members_.mode() == Mode::kWritable) {
      co_return fail(Errc::kIo,
                     "the array takes no writes while it lacks more members than its code "
                     "tolerates; replace them");
    }
    const Error& why = members_.suspension();
    if (is_job(access)) co_return Error{Errc::kSuspended, why.message};
    const Instant deadline = members_.suspended_at() + settings_.member_timeout;
    // Members come back by themselves, but space does not; and reads resume without it.
    const bool full = why.code == Errc::kNoSpace;
    if (closing_ || (full ? access == Access::kWrite : now() >= deadline)) co_return why;
    co_await changed_.wait_until(full ? Instant::max() : deadline);
  }
  co_return Status();
}

Task<> Volume::retry_if_full() {
  if (members_.mode() == Mode::kWritable || members_.suspension().code != Errc::kNoSpace) co_return;
  ++retries_asked_;
  const u64 request = retries_asked_;
  changed_.notify_all();
  while (retries_answered_ < request && !closing_) co_await changed_.wait();
}

std::optional<u64> Volume::retry_request() const {
  return retries_asked_ > retries_answered_ ? std::optional(retries_asked_) : std::nullopt;
}

void Volume::answer_retry(u64 request) {
  retries_answered_ = request;
  changed_.notify_all();
}

Blocks Volume::blocks_of(u32 shape, Stripe stripe) const {
  return state().shapes[shape].blocks_of(stripe).within(state().blocks_in(shape));
}

Blocks Volume::stripe_around(ArrayBlock block) const {
  const u32 shape = state().shape_of(block);
  return blocks_of(shape, state().shapes[shape].stripe_of(block));
}

Task<Result<StripeLock>> Volume::lock_stripe(ArrayBlock block, u64 count, Access access) {
  for (;;) {
    if (!allows(access)) WEFT_CO_TRY(co_await wait_until_allowed(access));
    StripeLock lock{.io_class = class_of(access)};
    lock.gate = co_await enter();
    if (!allows(access)) continue;
    if (block >= state().all_blocks().end) {
      co_return fail(Errc::kInvalid, "the array has shrunk to end before this request");
    }
    lock.shape_index = state().shape_of(block);
    lock.shape = &state().shapes[lock.shape_index];
    lock.stripe = lock.shape->stripe_of(block);
    lock.blocks = blocks_of(lock.shape_index, lock.stripe);
    if (access == Access::kWrite && !lock.blocks.within(fence_).empty()) {
      lock.gate.release();
      ++waiting_at_fence_;
      co_await changed_.wait();
      --waiting_at_fence_;
      continue;
    }
    std::optional<Journal::Hurry> hurry;
    if (access == Access::kRead && members_.rotating() &&
        locks_.is_written(lock.shape_index, lock.stripe))
      hurry.emplace(journal_);
    lock.guard = co_await locks_.lock(lock.shape_index, lock.stripe, is_write(access));
    const u64 bookkeeping = bookkeeping_for(*lock.shape, count);
    Permit admission = co_await memory_.queue(access == Access::kRead, bookkeeping);
    lock.memory = memory_.admit(std::move(admission), bookkeeping);
    if (allows(access)) co_return lock;
  }
}

Task<Result<StripeLock>> Volume::lock_stripe(u32 shape, Stripe stripe, Access access) {
  StripeLock lock{.io_class = class_of(access)};
  lock.gate = co_await enter();
  if (shape >= state().shapes.size() || stripe >= state().shapes[shape].end_stripe()) {
    co_return fail(Errc::kInterrupted, "the array has changed shape");
  }
  lock.shape_index = shape;
  lock.shape = &state().shapes[shape];
  lock.stripe = stripe;
  lock.blocks = blocks_of(shape, stripe);
  lock.guard = co_await locks_.lock(shape, stripe, is_write(access));
  const u64 bookkeeping = bookkeeping_for(*lock.shape, lock.shape->geometry.lanes());
  Permit admission = co_await memory_.queue(false, bookkeeping);
  lock.memory = memory_.admit(std::move(admission), bookkeeping);
  if (!allows(access)) WEFT_CO_TRY(co_await wait_until_allowed(access));
  co_return lock;
}

void Volume::set_fence(Blocks blocks) {
  fence_ = blocks;
  changed_.notify_all();
}

void Volume::begin_closing() {
  closing_ = true;
  changed_.notify_all();
}

}  // namespace weft
