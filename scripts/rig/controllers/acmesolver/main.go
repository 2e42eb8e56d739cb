// The pod with which cert-manager answers an HTTP-01 challenge.
package main

import (
	"flag"
	"log"

	"github.com/cert-manager/cert-manager/pkg/issuer/acme/http/solver"
	"k8s.io/klog/v2"
)

func main() {
	var challenge solver.HTTP01Solver
	flag.IntVar(&challenge.ListenPort, "listen-port", 0, "the port to listen on")
	flag.StringVar(&challenge.Domain, "domain", "", "the host to answer for")
	flag.StringVar(&challenge.Token, "token", "", "the last segment of the path")
	flag.StringVar(&challenge.Key, "key", "", "the answer")
	flag.Parse()
	log.Fatal(challenge.Listen(klog.Background()))
}
