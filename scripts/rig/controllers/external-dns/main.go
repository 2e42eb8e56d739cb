// One pass of external-dns into its in-memory provider, whose records it then prints. It takes external-dns's own
// flags. Its own main links every cloud's SDK, and has no way to show that provider's records.
package main

import (
	"context"
	"fmt"
	"log"
	"os"

	"sigs.k8s.io/external-dns/endpoint"
	"sigs.k8s.io/external-dns/pkg/apis/externaldns"
	"sigs.k8s.io/external-dns/plan"
	"sigs.k8s.io/external-dns/provider/inmemory"
	"sigs.k8s.io/external-dns/source"
	"sigs.k8s.io/external-dns/source/annotations"
	"sigs.k8s.io/external-dns/source/wrappers"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func main() {
	ctx := context.Background()
	config := externaldns.NewConfig()
	check(config.ParseFlags(os.Args[1:]))
	annotations.SetAnnotationPrefix(config.AnnotationPrefix)
	sources := must(wrappers.Build(ctx, must(source.NewSourceConfig(config))))
	zones := must(inmemory.New(ctx, config, endpoint.NewDomainFilter(nil)))

	wanted := plan.Plan{Desired: must(sources.Endpoints(ctx)), ManagedRecords: config.ManagedDNSRecordTypes}
	check(zones.ApplyChanges(ctx, wanted.Calculate().Changes))
	for _, record := range must(zones.Records(ctx)) {
		fmt.Println(record.DNSName, record.RecordType, record.Targets)
	}
}
