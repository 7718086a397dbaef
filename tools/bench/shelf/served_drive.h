// A modelled drive with contents, which answers its NBD clients when the model says.
#pragma once

#include <condition_variable>
#include <memory>
#include <mutex>
#include <string>
#include <unordered_map>

#include "tools/bench/shelf/block_store.h"
#include "tools/bench/shelf/drive_model.h"
#include "tools/bench/shelf/nbd_peer.h"
#include "tools/bench/shelf/slow_clock.h"

namespace weft {

class ServedDrive {
 public:
  ServedDrive(const DriveSpec& spec, const SlowClock& clock, Duration phase)
      : spec_(spec), clock_(clock), model_(spec, phase) {}

  // Each needs a thread of its own.
  void serve(Fd socket);
  [[noreturn]] void answer_for_ever();

  // Call it when the clock has changed its pace. What is timed next finds no earlier reads cached.
  void begin_anew();
  // From now on, only commands that begin in this range count as bytes read and written.
  void count_within(u64 first, u64 end);
  std::string counters_json();

 private:
  struct OwedAnswer {
    std::shared_ptr<NbdPeer> peer;
    nbd::NbdCommand command;
  };

  void take(OwedAnswer owed, ConstBytes payload);

  DriveSpec spec_;
  const SlowClock& clock_;
  std::mutex mutex_;
  std::condition_variable changed_;
  DriveModel model_;
  BlockStore store_;
  std::unordered_map<DriveModel::Ticket, OwedAnswer> waiting_;
  std::deque<OwedAnswer> due_;
  u64 counted_first_ = 0;
  u64 counted_end_ = ~u64{0};
  u64 bytes_read_ = 0;
  u64 bytes_written_ = 0;
};

}  // namespace weft
