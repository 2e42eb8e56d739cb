// Both ends of gRPC's interoperability tests.
//
//	grpc-interop serve ADDRESS
//	grpc-interop CASE ADDRESS HOST [CA_FILE]
package main

import (
	"context"
	"log"
	"net"
	"os"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/interop"
	pb "google.golang.org/grpc/interop/grpc_testing"
)

type testCase func(context.Context, pb.TestServiceClient, ...grpc.CallOption)

var cases = map[string]testCase{
	"empty_unary":                 interop.DoEmptyUnaryCall,
	"large_unary":                 interop.DoLargeUnaryCall,
	"client_streaming":            interop.DoClientStreaming,
	"server_streaming":            interop.DoServerStreaming,
	"ping_pong":                   interop.DoPingPong,
	"empty_stream":                interop.DoEmptyStream,
	"timeout_on_sleeping_server":  interop.DoTimeoutOnSleepingServer,
	"cancel_after_begin":          interop.DoCancelAfterBegin,
	"cancel_after_first_response": interop.DoCancelAfterFirstResponse,
	"status_code_and_message":     interop.DoStatusCodeAndMessage,
	"special_status_message":      interop.DoSpecialStatusMessage,
	"custom_metadata":             interop.DoCustomMetadata,
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	name, address := os.Args[1], os.Args[2]
	if name == "serve" {
		server := grpc.NewServer()
		pb.RegisterTestServiceServer(server, interop.NewTestServer())
		log.Fatal(server.Serve(must(net.Listen("tcp", address))))
	}
	host := os.Args[3]
	transport := insecure.NewCredentials()
	if len(os.Args) > 4 {
		transport = must(credentials.NewClientTLSFromFile(os.Args[4], host))
	}
	connection := must(grpc.NewClient(address, grpc.WithTransportCredentials(transport), grpc.WithAuthority(host),
		grpc.WithDisableRetry(), grpc.WithNoProxy()))
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	switch name {
	case "unimplemented_method":
		interop.DoUnimplementedMethod(ctx, connection)
	case "unimplemented_service":
		interop.DoUnimplementedService(ctx, pb.NewUnimplementedServiceClient(connection))
	default:
		cases[name](ctx, pb.NewTestServiceClient(connection))
	}
}
