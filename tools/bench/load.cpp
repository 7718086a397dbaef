// weft-load: drives the library directly, with no socket in between, and prints JSON.
//
//   weft-load KEY=VALUE... MEMBER... -- PHASE...
//
// It creates an array on the members, which must exist. Keys: code, width, spares, cache-size,
// threads, span (how much of the array to use). A phase is `fail`, or KIND:SIZE:DEPTH:AMOUNT with
// KIND one of read, write, randread, randwrite, syncwrite, and AMOUNT a size or a time.
#include <fmt/format.h>
#include <sys/resource.h>

#include <cstring>
#include <map>
#include <sstream>

#include "lib/array/offline.h"
#include "lib/array/plain_host.h"
#include "lib/base/random.h"
#include "lib/base/text.h"
#include "lib/io/buffer.h"
#include "lib/io/open_disk.h"
#include "lib/io/ring.h"
#include "lib/jobs/engine.h"
#include "lib/model/geometry.h"

namespace weft {
namespace {

template <typename T>
T or_die(Result<T> result) {
  if (result) return std::move(*result);
  fmt::print(stderr, "weft-load: {}\n", result.error().message);
  std::_Exit(1);
}

void or_die(const Status& status) { or_die(status ? Result(true) : status.error()); }

struct Phase {
  std::string kind;
  u64 size = 0;
  u64 span = 0;
  u64 most_bytes = ~u64{0};
  Instant deadline = Instant::max();
  u64 bytes = 0;
  Random random{1};
};

Task<> run_client(BlockDevice& device, Phase& phase) {
  const Buffer buffer(phase.size);
  for (u8& byte : buffer.bytes()) byte = static_cast<u8>(phase.random.next());
  const bool sequential = phase.kind == "read" || phase.kind == "write";
  const bool reading = phase.kind.ends_with("read");
  const bool flushing = phase.kind == "syncwrite";
  const u64 places = phase.span / phase.size;
  while (phase.bytes < phase.most_bytes && now() < phase.deadline) {
    const ArrayOffset offset(
        (sequential ? phase.bytes / phase.size % places : phase.random.below(places)) * phase.size);
    phase.bytes += phase.size;
    if (reading) {
      or_die(co_await device.read(offset, buffer.bytes()));
      continue;
    }
    // Equal blocks would cancel in parity, and zeros are not stored.
    for (u64 at = 0; at < phase.size; at += kBlockSize) {
      const u64 word = phase.random.next();
      std::memcpy(buffer.data() + at, &word, sizeof word);
    }
    or_die(co_await device.write(offset, buffer.bytes(), false));
    if (flushing) or_die(co_await device.flush());
  }
}

struct Totals {
  Traffic traffic;
  double seconds = std::chrono::duration<double>(now()).count();
  double cpu_seconds = 0;
};

Totals totals(const Engine& engine) {
  Totals sum;
  for (const MemberReport& member : engine.report().members) sum.traffic += member.traffic;
  rusage usage{};
  getrusage(RUSAGE_SELF, &usage);
  for (const timeval& time : {usage.ru_utime, usage.ru_stime}) {
    sum.cpu_seconds += static_cast<double>(time.tv_sec) + static_cast<double>(time.tv_usec) / 1e6;
  }
  return sum;
}

Task<> run_phase(Engine& engine, std::string text, u64 span) {
  std::vector<std::string> parts;
  std::istringstream stream(text);
  for (std::string part; std::getline(stream, part, ':');) parts.push_back(part);
  if (parts.size() != 4) or_die(fail(Errc::kInvalid, "'{}' is not KIND:SIZE:DEPTH:AMOUNT", text));
  Phase phase{.kind = parts[0],
              .size = or_die(parse_size(parts[1])),
              .span = span,
              .random = Random(Loop::current().random())};
  if (phase.size == 0 || phase.size % kBlockSize != 0 || phase.size > span) {
    or_die(fail(Errc::kInvalid, "a request must be whole blocks, within the span"));
  }
  if (parts[3].ends_with('s')) {
    phase.deadline = now() + Duration(static_cast<u64>(or_die(parse_seconds(parts[3])) * 1e9));
  } else {
    phase.most_bytes =
        parts[3] == "all" ? round_down(span, phase.size) : or_die(parse_size(parts[3]));
  }

  const Totals before = totals(engine);
  Group clients;
  for (u64 depth = or_die(parse_size(parts[2])); depth > 0; --depth)
    clients.spawn(run_client(engine.device(), phase));
  co_await clients.join();
  or_die(co_await engine.device().flush());
  or_die(co_await engine.pause(false));  // A checkpoint, so that the tables' cost is counted too.
  const Totals after = totals(engine);
  fmt::print(
      R"({{"requests": {}, "bytes": {}, "seconds": {:.4f}, "cpu_seconds": {:.4f}, )"
      R"("member_reads": {}, "member_writes": {}, "member_bytes_read": {}, "member_bytes_written": {}}})"
      "\n",
      phase.bytes / phase.size, phase.bytes, after.seconds - before.seconds,
      after.cpu_seconds - before.cpu_seconds, after.traffic.reads - before.traffic.reads,
      after.traffic.writes - before.traffic.writes,
      after.traffic.bytes_read - before.traffic.bytes_read,
      after.traffic.bytes_written - before.traffic.bytes_written);
}

Task<> run_load(std::vector<std::string> arguments) {
  std::map<std::string, std::string> keys;
  std::vector<DiskPtr> disks;
  auto argument = arguments.begin();
  for (; argument != arguments.end() && *argument != "--"; ++argument) {
    if (const size_t equals = argument->find('='); equals != std::string::npos) {
      keys[argument->substr(0, equals)] = argument->substr(equals + 1);
    } else {
      const DiskOptions options;
      Result<DiskPtr> disk = co_await open_disk(*argument, options);
      disks.push_back(or_die(std::move(disk)));
    }
  }
  if (disks.empty() || argument == arguments.end())
    or_die(fail(Errc::kInvalid, "usage: weft-load KEY=VALUE... MEMBER... -- PHASE..."));
  const auto number = [&](const char* key) -> std::optional<u64> {
    return keys.contains(key) ? std::optional(or_die(parse_size(keys[key]))) : std::nullopt;
  };
  GeometryRequest request{.width = number("width"), .spares = number("spares")};
  if (keys.contains("code")) request.code = keys["code"];
  const Geometry geometry = or_die(choose_geometry(request, disks.size(), disks[0]->size()));
  OpenOptions options{.name = "load"};
  options.settings.auto_rebuild = false;
  options.settings.cache_size = number("cache-size").value_or(options.settings.cache_size);
  Ring::current().set_threads(number("threads").value_or(1));

  PlainHost host;
  or_die(co_await create_array(options.name, geometry, disks));
  Result<std::unique_ptr<Engine>> opened = co_await Engine::open(host, std::move(disks), options);
  const std::unique_ptr<Engine> engine = or_die(std::move(opened));
  const u64 span = std::min(number("span").value_or(~u64{0}), engine->device().size());
  while (++argument != arguments.end()) {
    if (*argument == "fail") {
      or_die(co_await engine->fail(Slot(1)));
    } else {
      co_await run_phase(*engine, *argument, span);
    }
  }
  or_die(co_await engine->close());
}

}  // namespace
}  // namespace weft

int main(int count, char** arguments) {
  weft::or_die(weft::Ring::create())->run(weft::run_load({arguments + 1, arguments + count}));
}
