#include "lib/model/response.h"

namespace weft {

double seek_share(u32 n, u32 m) {
  double product = 1;
  for (u32 i = n - m + 1; i <= n; ++i) product *= 2.0 * i / (2 * i + 1);
  return 1 - product;
}

double latency_share(u32 n, u32 m) { return m / (n + 1.0); }

ServiceTime service_time(const Drive& drive, Synchrony synchrony, u32 n, u32 m, double bytes) {
  ServiceTime service{drive.seek * seek_share(1, 1), drive.revolution * latency_share(1, 1),
                      bytes / m / drive.rate};
  if (synchrony == Synchrony::kArms) service.latency = drive.revolution * latency_share(n, m);
  if (synchrony == Synchrony::kNone) {
    // The m that finish seeking first are used, and all of those must come round.
    service.seek = drive.seek * seek_share(n, m);
    service.latency = drive.revolution * latency_share(m, m);
  }
  return service;
}

std::optional<double> queueing_time(u32 servers, double arrivals, double service) {
  const double offered = arrivals * service;
  if (offered >= servers) return std::nullopt;
  double blocking = 1;  // Erlang's B, by the recurrence that needs no factorials.
  for (u32 i = 1; i <= servers; ++i) blocking = offered * blocking / (i + offered * blocking);
  const double waiting = blocking / (1 - offered / servers * (1 - blocking));
  return waiting * service / (servers - offered);
}

}  // namespace weft
