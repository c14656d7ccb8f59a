// Prints the newest state ten times a second, as a controller would read it.
//
//   apt install g++ libzmq3-dev nlohmann-json3-dev
//   g++ -std=c++17 subscriber.cpp -o subscriber -lzmq
//   ./subscriber [ENDPOINT]

#include <zmq.h>

#include <array>
#include <chrono>
#include <cstdio>
#include <nlohmann/json.hpp>
#include <string_view>
#include <thread>

int main(int argc, char** argv) {
  constexpr std::string_view topic = "state ";
  const char* endpoint = argc > 1 ? argv[1] : "tcp://127.0.0.1:5600";
  const int newest_only = 1, patience_ms = 500;

  void* socket = zmq_socket(zmq_ctx_new(), ZMQ_SUB);
  zmq_setsockopt(socket, ZMQ_CONFLATE, &newest_only, sizeof newest_only);
  zmq_setsockopt(socket, ZMQ_RCVTIMEO, &patience_ms, sizeof patience_ms);
  zmq_setsockopt(socket, ZMQ_SUBSCRIBE, topic.data(), topic.size());
  if (zmq_connect(socket, endpoint) != 0) {
    std::fprintf(stderr, "cannot connect to %s: %s\n", endpoint, zmq_strerror(zmq_errno()));
    return 2;
  }

  zmq_msg_t frame;
  zmq_msg_init(&frame);
  for (;; std::fflush(stdout), std::this_thread::sleep_for(std::chrono::milliseconds(100))) {
    if (zmq_msg_recv(&frame, socket, 0) < 0) {
      std::puts("stop: no state");  // there is none while the IMU is silent
      continue;
    }
    const char* text = static_cast<const char*>(zmq_msg_data(&frame));
    const auto state = nlohmann::json::parse(text + topic.size(), text + zmq_msg_size(&frame));
    if (!state["valid"]["position"].get<bool>()) {  // what is not valid may be null
      std::printf("stop: no valid position in mode %s\n", state["mode"].get<std::string>().c_str());
      continue;
    }
    const auto position = state["position"].get<std::array<double, 3>>();
    std::printf("north %.2f east %.2f within %.2f m\n", position[0], position[1],
                state["protection"]["horizontal"].get<double>());
  }
}
