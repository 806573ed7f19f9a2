import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Refuses segment.bytes as a managed service does, chosen by the topic's name. Tests compile it. */
public class ManagedPolicy implements CreateTopicPolicy {
    @Override
    public void validate(RequestMetadata request) {
        String bytes = request.configs().get("segment.bytes");
        if (bytes == null) {
            return;
        }
        if (request.topic().startsWith("_serverless")) {
            throw new PolicyViolationException("segment.bytes cannot be set");
        }
        if (Long.parseLong(bytes) < 50 << 20) {
            throw new PolicyViolationException("segment.bytes must be at least 52428800");
        }
    }

    @Override
    public void configure(java.util.Map<String, ?> settings) {}

    @Override
    public void close() {}
}
