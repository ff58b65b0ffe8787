import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** What managed clusters refuse. A topic whose name begins with "strict" may set only its cleanup policy. */
public class ManagedTopicPolicy implements CreateTopicPolicy {
    private static final long LEAST_SEGMENT_BYTES = 50L << 20;

    @Override
    public void validate(RequestMetadata request) {
        request.configs().forEach((name, value) -> {
            if (name.equals("segment.bytes") && Long.parseLong(value) < LEAST_SEGMENT_BYTES) {
                throw new PolicyViolationException("segment.bytes must be at least " + LEAST_SEGMENT_BYTES);
            }
            if (request.topic().startsWith("strict") && !name.equals("cleanup.policy")) {
                throw new PolicyViolationException("only cleanup.policy may be set");
            }
        });
    }

    @Override
    public void configure(Map<String, ?> settings) {}

    @Override
    public void close() {}
}
