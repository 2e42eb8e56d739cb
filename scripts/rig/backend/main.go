// The program that the test node's own pods run.
//
//	backend serve ADDRESS   answer HTTP/1.1, h2c and gRPC with the pod's name, or with 500 if BROKEN is set
//	backend dial ADDRESS    succeed if a TCP connection can be made
//	backend                 wait, as a pod's sandbox does
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"
)

type backend struct {
	pod               string
	unready, stopping atomic.Bool
}

func (b *backend) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	switch {
	case err != nil || b.stopping.Load() || r.URL.Path == "/ready" && b.unready.Load():
		w.WriteHeader(http.StatusServiceUnavailable)
		return
	case r.URL.Path != "/ready" && os.Getenv("BROKEN") != "":
		w.WriteHeader(http.StatusInternalServerError)
		return
	case r.URL.Path == "/turn-unready":
		b.unready.Store(true)
	case r.URL.Path == "/slow":
		time.Sleep(25 * time.Millisecond)
	}
	w.Header().Set("X-Pod", b.pod)
	w.Header().Set("X-Protocol", r.Proto)
	if r.Header.Get("Content-Type") == "application/grpc" {
		w.Header().Set("Content-Type", "application/grpc")
		w.Header().Set(http.TrailerPrefix+"Grpc-Status", "0")
	}
	w.Write(body)
}

// After SIGTERM it answers 503 for a second, so that a request sent too late shows as a failure.
func serve(address string, stop context.Context) {
	handler := &backend{pod: os.Getenv("HOSTNAME")}
	server := &http.Server{Addr: address, Handler: handler, Protocols: new(http.Protocols)}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	go func() { log.Fatal(server.ListenAndServe()) }()
	<-stop.Done()
	handler.stopping.Store(true)
	time.Sleep(time.Second)
}

func main() {
	stop, cancel := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer cancel()
	switch args := os.Args[1:]; {
	case len(args) == 0:
		<-stop.Done()
	case len(args) == 2 && args[0] == "serve":
		serve(args[1], stop)
	case len(args) == 2 && args[0] == "dial":
		if _, err := net.DialTimeout("tcp", args[1], 3*time.Second); err != nil {
			log.Fatal(err)
		}
	default:
		fmt.Fprintln(os.Stderr, "usage: backend [serve ADDRESS | dial ADDRESS]")
		os.Exit(2)
	}
}
