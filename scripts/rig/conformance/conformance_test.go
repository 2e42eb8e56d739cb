// Package conformance runs Gateway API's conformance suite as it is published.
package conformance

import (
	"flag"
	"math/rand/v2"
	"slices"
	"testing"

	"sigs.k8s.io/gateway-api/conformance"
	"sigs.k8s.io/gateway-api/conformance/tests"
	"sigs.k8s.io/gateway-api/pkg/features"
)

var (
	sample = flag.Int("sample", 0, "run only this many tests, drawn by the seed")
	seed   = flag.Uint64("seed", 1, "what -sample draws by")
)

func TestConformance(t *testing.T) {
	options := conformance.DefaultOptions(t)
	if *sample > 0 {
		options.SkipTests = append(options.SkipTests, notDrawn()...)
		// A report of a part would be mistaken for one of the whole.
		options.ReportOutputPath = ""
	}
	conformance.RunConformanceWithOptions(t, options)
}

func notDrawn() []string {
	var names []string
	for _, test := range tests.ConformanceTests {
		if !slices.Contains(test.Features, features.SupportMesh) {
			names = append(names, test.ShortName)
		}
	}
	slices.Sort(names)
	rand.New(rand.NewPCG(*seed, 0)).Shuffle(len(names), func(a, b int) { names[a], names[b] = names[b], names[a] })
	return names[min(*sample, len(names)):]
}
