// weft-shelf: serves modelled disks over NBD, at FOLDER/0.sock, FOLDER/1.sock and so on.
//
//   weft-shelf FOLDER hdd|ssd [count=N] [size=BYTES] [rate=MB/S] [seek=MS] [rpm=N]
//
// It takes orders from standard input, answers each with a line of counters in JSON, and ends with
// its input:
//
//   pace S            a modelled second takes S real ones; with 0, as at first, nothing waits
//   count FIRST END   count only the bytes of commands that begin in this range
//   look              change nothing
#include <fmt/format.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <cstring>
#include <iostream>
#include <map>
#include <sstream>
#include <thread>

#include "lib/base/random.h"
#include "tools/bench/shelf/served_drive.h"

namespace weft {
namespace {

[[noreturn]] void give_up(std::string_view message) {
  fmt::print(stderr, "weft-shelf: {}\n", message);
  std::_Exit(2);
}

using Ratings = std::map<std::string, double>;

Ratings parse_ratings(bool rotating, std::span<const std::string> words) {
  const HardDiskRatings usual;
  Ratings ratings{
      {"count", 1}, {"size", 8e12}, {"rate", (rotating ? usual.rate : kSataRate) / 1e6}};
  if (rotating) ratings.insert({{"seek", usual.mean_seek * 1e3}, {"rpm", usual.rpm}});
  for (const std::string& word : words) {
    std::istringstream stream(word);
    std::string key;
    std::getline(stream, key, '=');
    if (!ratings.contains(key)) give_up(fmt::format("this kind of disk has no '{}'", key));
    if (!(stream >> ratings[key]) || !stream.eof() || ratings[key] < 1)
      give_up(fmt::format("{} must be a number, and at least 1", key));
  }
  return ratings;
}

void listen_at(const std::string& path, ServedDrive& drive) {
  sockaddr_un address{.sun_family = AF_UNIX, .sun_path = {}};
  if (path.size() >= sizeof address.sun_path) give_up(path + " is too long for a socket");
  path.copy(address.sun_path, path.size());
  const int listener = socket(AF_UNIX, SOCK_STREAM, 0);
  if (bind(listener, reinterpret_cast<sockaddr*>(&address), sizeof address) != 0 ||
      listen(listener, 8) != 0) {
    give_up(fmt::format("cannot listen at {}: {}", path, std::strerror(errno)));
  }
  std::thread(&ServedDrive::answer_for_ever, &drive).detach();
  std::thread([listener, &drive] {
    while (Fd client{accept(listener, nullptr, nullptr)}) {
      const int room = 4 * kMiB;
      setsockopt(client.get(), SOL_SOCKET, SO_SNDBUF, &room, sizeof room);
      std::thread(&ServedDrive::serve, &drive, std::move(client)).detach();
    }
    give_up(fmt::format("cannot accept a client: {}", std::strerror(errno)));
  }).detach();
}

void obey(const std::string& line, SlowClock& clock, std::deque<ServedDrive>& drives) {
  std::istringstream stream(line);
  std::string order;
  stream >> order;
  if (double slowdown = 0; order == "pace" && stream >> slowdown && slowdown >= 0) {
    clock.set(slowdown);
    for (ServedDrive& drive : drives) drive.begin_anew();
  } else if (u64 first = 0, end = 0; order == "count" && stream >> first >> end) {
    for (ServedDrive& drive : drives) drive.count_within(first, end);
  } else if (order != "look") {
    give_up(fmt::format("'{}' is not an order", line));
  }
}

[[noreturn]] void run_shelf(const std::vector<std::string>& words) {
  if (words.size() < 2 || (words[1] != "hdd" && words[1] != "ssd"))
    give_up("usage: weft-shelf FOLDER hdd|ssd [KEY=VALUE...]");
  const bool rotating = words[1] == "hdd";
  Ratings ratings = parse_ratings(rotating, std::span(words).subspan(2));
  const u64 size = round_down(static_cast<u64>(ratings["size"]), kBlockSize);
  const double rate = ratings["rate"] * 1e6;
  const DriveSpec spec = rotating ? hard_disk(size, {rate, ratings["seek"] / 1e3, ratings["rpm"]})
                                  : flash_disk(size, rate);
  SlowClock clock;
  std::deque<ServedDrive> drives;
  Random random(1);
  while (drives.size() < static_cast<size_t>(ratings["count"])) {
    const std::string path = fmt::format("{}/{}.sock", words[0], drives.size());
    const Duration phase(random.below(spec.revolution.count()));
    listen_at(path, drives.emplace_back(spec, clock, phase));
  }
  for (std::string line; std::getline(std::cin, line);) {
    obey(line, clock, drives);
    std::string counters;
    for (ServedDrive& drive : drives)
      counters += (counters.empty() ? "" : ", ") + drive.counters_json();
    std::cout << fmt::format(R"({{"seconds": {}, "rate": {}, "disks": [{}]}})",
                             1e-9 * clock.now().count(), rate, counters)
              << '\n'
              << std::flush;
  }
  std::_Exit(0);  // The threads still use the drives.
}

}  // namespace
}  // namespace weft

int main(int count, char** arguments) { weft::run_shelf({arguments + 1, arguments + count}); }
