#include "lib/store/elevator.h"

#include <gtest/gtest.h>

#include <algorithm>
#include <deque>
#include <vector>

namespace weft {
namespace {

// Places and lengths are in MiB.
class ElevatorTest : public testing::Test {
 protected:
  void add(u64 first, u64 count) {
    for (u64 at = first; at < first + count; ++at)
      elevator.add(entries.emplace_back(Elevator::QueuedCommand{MemberOffset(at * kMiB), kMiB}));
  }
  std::vector<u64> issue() {
    std::vector<u64> places;
    while (const Elevator::QueuedCommand* entry = elevator.take()) {
      places.push_back(entry->offset.value / kMiB);
      issued.push_back(entry);
    }
    return places;
  }
  void finish_one() {
    elevator.finish(*issued.front());
    issued.pop_front();
  }
  std::vector<u64> drain() {
    std::vector<u64> places = issue();
    while (!issued.empty()) {
      finish_one();
      for (const u64 place : issue()) places.push_back(place);
    }
    return places;
  }

  Elevator elevator;
  std::deque<Elevator::QueuedCommand> entries;
  std::deque<const Elevator::QueuedCommand*> issued;
};

TEST_F(ElevatorTest, SortsOutRunsThatArriveMixed) {
  for (const u64 at : {501, 100, 502, 101, 500, 102}) add(at, 1);
  EXPECT_EQ(drain(), (std::vector<u64>{500, 501, 502, 100, 101, 102}));
  EXPECT_EQ(elevator.bytes(), 0U);
}

TEST_F(ElevatorTest, GivesTheDiskNoChoiceOfWhereToBeginARun) {
  add(500, 1);
  add(100, 4);
  EXPECT_EQ(issue(), (std::vector<u64>{500, 100}));
  finish_one();
  EXPECT_EQ(issue(), (std::vector<u64>{101, 102}));
}

TEST_F(ElevatorTest, AnEndlessRunLetsAnOlderCommandThrough) {
  add(100, 1);
  add(5000, 1);
  add(101, 200);
  const std::vector<u64> order = drain();
  EXPECT_LE(std::ranges::find(order, 5000) - order.begin(), 32);
  EXPECT_EQ(order.size(), 202U);
}

}  // namespace
}  // namespace weft
